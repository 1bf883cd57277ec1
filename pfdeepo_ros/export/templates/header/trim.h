/* ---- The trim of a resting point, for a law without an integral or a load model ---- */

/* Chi-squared of the hypothesis that the model is at rest at [1; setpoint - origin] with this trim. */
static inline float pfdeepo_misfit(const pfdeepo_law *law, const float *place, const float *trim)
{
    float z[1 + PFDEEPO_SIGNALS], misfit = 0, leverage = 0;
    z[0] = 1;
    for (int j = 0; j < PFDEEPO_M; j++) z[1 + j] = pfdeepo_scheduled(place + 1, j) + trim[j];
    for (int i = 0; i < PFDEEPO_N; i++) z[1 + PFDEEPO_M + i] = place[1 + i] + trim[PFDEEPO_M + i];
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float e = pfdeepo_dot(law->residual[i], z, 1 + PFDEEPO_SIGNALS);
        misfit += e * e;
    }
    for (int i = 0; i <= PFDEEPO_SIGNALS; i++) {
        const float d = pfdeepo_dot(law->leverage[i], z, 1 + PFDEEPO_SIGNALS);
        leverage += d * d;
    }
    return misfit / leverage;
}

/* Replace the trim, if the model shows that this setpoint needs another. */
static inline void pfdeepo_retrim(const pfdeepo_law *law, const float *setpoint, float *trim)
{
    float place[1 + PFDEEPO_N], found[PFDEEPO_SIGNALS];
    int trimmed = 0;
    place[0] = 1;
    for (int i = 0; i < PFDEEPO_N; i++) place[1 + i] = pfdeepo_minus(setpoint[i], law->origin[i], i);
    for (int i = 0; i < PFDEEPO_SIGNALS; i++) found[i] = 0, trimmed |= pfdeepo_differs(trim[i], 0);
    if (pfdeepo_misfit(law, place, trim) < (trimmed ? law->keep_trim : law->keep_none)) return;
    if (!(pfdeepo_misfit(law, place, found) < law->plausible)) {
        for (int i = 0; i < PFDEEPO_SIGNALS; i++)
            found[i] = pfdeepo_dot(law->equilibrium[i], place, 1 + PFDEEPO_N);
        for (int j = 0; j < PFDEEPO_M; j++) {
            const float u = pfdeepo_asked(setpoint, j) + found[j];
            if (u < pfdeepo_u_min[j] || u > pfdeepo_u_max[j]) return;
        }
    }
    pfdeepo_copy(trim, found, PFDEEPO_SIGNALS);
}
