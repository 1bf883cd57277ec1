/* ---- The dither and the excitation, which a node that learns may order ---- */

enum { PFDEEPO_HOLD, PFDEEPO_DITHER, PFDEEPO_EXCITE };

/* As the node sends them. */
typedef struct {
    uint32_t version, robot, run;
    uint32_t seen;                           /* the clock of the newest sample that the node had taken */
    uint32_t law, keep;                      /* the law's id, and whether it is to outlast the node */
    uint32_t pause_only, coloured, confined; /* of the excitation */
    float gamma, dither, scale[PFDEEPO_N], reach[PFDEEPO_N], level[PFDEEPO_M], stride[PFDEEPO_M];
    float watched[PFDEEPO_M][PFDEEPO_N]; /* 1 for the states whose reach limits a command's noise */
    uint32_t checksum;
} pfdeepo_orders;

typedef struct {
    pfdeepo_orders orders; /* all 0 while there are none */
    float noise[PFDEEPO_M], slow[PFDEEPO_M], mean[PFDEEPO_M];
    float centre[PFDEEPO_N], moved[PFDEEPO_N]; /* the error when the excitation began, and since */
    uint32_t random;
    int mode;
} pfdeepo_probe;

/* Between -1 and 1, from the high bits of a linear congruential generator. */
static inline float pfdeepo_uniform(pfdeepo_probe *p)
{
    p->random = 1664525u * p->random + 1013904223u;
    return (float)(p->random >> 8) / 8388608.0f - 1;
}

/* Nearly normal with a variance of 1, and never beyond 3. */
static inline float pfdeepo_normal(pfdeepo_probe *p)
{
    float sum = 0;
    for (int k = 0; k < 3; k++) sum += pfdeepo_uniform(p);
    return sum;
}

/* How much of its room each state has used, or is about to. */
static inline void pfdeepo_nearness(pfdeepo_probe *p, const float *error, const float *reference, float *near)
{
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float now = error[i] - p->centre[i], centre = reference[i] + p->centre[i];
        const float moved = p->orders.confined ? now + (now - p->moved[i]) / (1 - PFDEEPO_COLOUR) : now;
        const float fence = moved > 0 ? pfdeepo_x_max[i] - centre : centre - pfdeepo_x_min[i];
        const float room = p->orders.coloured && fence < p->orders.reach[i] ? fence : p->orders.reach[i];
        near[i] = pfdeepo_abs(moved) / pfdeepo_max(room, 1e-20f);
        p->moved[i] = now;
    }
}

/* Noise that falls silent before a state has used up its reach. */
static inline void pfdeepo_excite(pfdeepo_probe *p, const float *error, const float *reference)
{
    const pfdeepo_orders *o = &p->orders;
    float near[PFDEEPO_N];
    if (p->mode != PFDEEPO_EXCITE) {
        pfdeepo_copy(p->centre, error, PFDEEPO_N);
        pfdeepo_clear(p->moved, sizeof p->moved);
    }
    pfdeepo_nearness(p, error, reference, near);
    for (int j = 0; j < PFDEEPO_M; j++) {
        float nearest = 0, noise = pfdeepo_normal(p);
        for (int i = 0; i < PFDEEPO_N; i++) nearest = pfdeepo_max(nearest, o->watched[j][i] * near[i]);
        if (o->coloured) { /* half of it is slow, and under a reach the slowest part is left out */
            const float fresh = pfdeepo_sqrt(1 - PFDEEPO_COLOUR * PFDEEPO_COLOUR) * pfdeepo_normal(p);
            p->slow[j] = PFDEEPO_COLOUR * p->slow[j] + fresh;
            noise = 0.70710678f * (noise + p->slow[j]);
            p->mean[j] = o->confined ? p->mean[j] + (1 - PFDEEPO_COLOUR) * (noise - p->mean[j]) : 0;
            noise -= p->mean[j];
        }
        noise *= o->level[j] * pfdeepo_clip((PFDEEPO_HUSH - nearest) / (PFDEEPO_HUSH - PFDEEPO_NEAR_FENCE), 0, 1);
        p->noise[j] = pfdeepo_clip(noise, p->noise[j] - o->stride[j], p->noise[j] + o->stride[j]);
    }
}

/* Choose the mode, and set the noise for the feedback v. Unless it is `allowed`, there is none. */
static inline void pfdeepo_perturb(pfdeepo_probe *p, const float *error, const float *reference, const float *v,
                                   int moving, int allowed)
{
    const pfdeepo_orders *o = &p->orders;
    float distance = 0, factor = 0;
    if (allowed && pfdeepo_dot(o->level, o->level, PFDEEPO_M) > 0 && !(moving && o->pause_only)) {
        pfdeepo_excite(p, error, reference);
        p->mode = PFDEEPO_EXCITE;
        return;
    }
    for (int i = 0; allowed && o->dither > 0 && i < PFDEEPO_N; i++) {
        const float scaled = error[i] / pfdeepo_max(o->scale[i], 1e-12f);
        distance += scaled * scaled;
    }
    p->mode = distance > o->gamma * o->gamma ? PFDEEPO_DITHER : PFDEEPO_HOLD;
    if (p->mode == PFDEEPO_DITHER) factor = pfdeepo_clip(o->dither, 0, 1) * pfdeepo_uniform(p);
    for (int j = 0; j < PFDEEPO_M; j++) p->noise[j] = factor * v[j];
}
