/* ---- The load model ---- */

/* A Pade approximant for an eighth of x, and three doublings. */
static inline float pfdeepo_tanh(float x)
{
    const float h = 0.125f * pfdeepo_clip(x, -9, 9), h2 = h * h;
    float t = h * (945 + h2 * (105 + h2)) / (945 + h2 * (420 + 15 * h2));
    for (int k = 0; k < 3; k++) t = 2 * t / (1 + t * t);
    return t;
}

/* Add the command that these positions, velocities and accelerations take to u. */
static inline void pfdeepo_load(const pfdeepo_law *law, const float *q, const float *v, const float *a, float *u, pfdeepo_parts *parts)
{
    float whole[PFDEEPO_M] = {0};
    pfdeepo_clear(parts->payload, sizeof parts->payload);
#if PFDEEPO_URDF
    pfdeepo_torques(law, q, v, a, u, whole, parts->payload);
#endif
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float *w = law->weights[j], *gear = law->gears[j];
        const float loaded = gear[1] * pfdeepo_abs(whole[j]) + gear[2] * pfdeepo_abs(parts->payload[j]) - gear[3];
        const float dry = w[4] + gear[0] * pfdeepo_sqrt(pfdeepo_abs(v[j])) + loaded;
        parts->direction[j] = pfdeepo_tanh(v[j] * law->per_slip[j]);
        parts->friction[j] = w[2] * v[j] + dry * parts->direction[j];
        u[j] += w[0] + w[1] * pfdeepo_clip(q[j], law->span[0][j], law->span[1][j]);
        u[j] += w[3] * a[j] + parts->friction[j];
#if PFDEEPO_COUPLED
        /* A shared motor turns with the sum or the difference of two neighbours' speeds. */
        for (int k = j - 1; k <= j + 1; k += 2) {
            if (k < 0 || k >= PFDEEPO_M) continue;
            w = law->coupling[j] + (k < j ? 0 : 4);
            u[j] += w[0] * v[k] + w[1] * a[k];
            u[j] += w[2] * pfdeepo_tanh((v[j] + v[k]) * law->per_slip[j]);
            u[j] += w[3] * pfdeepo_tanh((v[j] - v[k]) * law->per_slip[j]);
        }
#endif
    }
}
