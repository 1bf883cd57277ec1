/* ---- Without joints: a setpoint that moves, as a smooth reference with a history ---- */

/* Values are relative to the setpoint or the reference, so they are as exact anywhere as at 0. */
typedef struct {
    float ahead[PFDEEPO_N];   /* the reference minus the setpoint */
    float bridged[PFDEEPO_N]; /* the same before the jitter of its timing is taken out */
    float past[1 + PFDEEPO_POLES][PFDEEPO_N];
    float slope[2][PFDEEPO_N], bend[2][PFDEEPO_N]; /* the newest, and the one before */
    float age, interval;                           /* of the setpoint, in periods */
    /* Fading sums: how far each entry has moved, and how far it would take another as its rate. */
    float moved[PFDEEPO_N], travel[PFDEEPO_N];
    float misfit[PFDEEPO_N][PFDEEPO_N], motion[PFDEEPO_N]; /* of their difference, and of the first */
    int rate_of[PFDEEPO_N];                                /* or -1 */
    float roughness[PFDEEPO_N], noise, signal;
} pfdeepo_reference;

/* Begin a motion on a cleared reference. Where an entry's first steps agree, its past is a ramp. */
static inline void pfdeepo_set_off(pfdeepo_reference *r, float (*steps)[PFDEEPO_N], long periods)
{
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float last = steps[PFDEEPO_STREAM_CHANGES - 1][i];
        int even = 1;
        for (int k = 0; k < PFDEEPO_STREAM_CHANGES; k++) {
            const float half = k ? 0.0f : 0.5f; /* it may have begun anywhere within the first */
            even &= pfdeepo_abs(steps[k][i] - (1 - half) * last) < (half + PFDEEPO_EVEN) * pfdeepo_abs(last);
        }
        for (int k = 0; even && k < PFDEEPO_POLES; k++)
            r->past[k + 1][i] = r->past[k][i] - last / (float)periods / (1 - pfdeepo_poles[k]);
    }
}

/* Fill in between setpoints that come less often than the states, and give how far that has moved. */
static inline void pfdeepo_bridge(pfdeepo_reference *r, const float *stepped, int fresh, float *moved)
{
    for (int i = 0; fresh && i < PFDEEPO_N; i++) {
        r->slope[1][i] = r->slope[0][i];
        r->bend[1][i] = r->bend[0][i];
        r->slope[0][i] = stepped[i] / r->age;
        r->bend[0][i] = (r->slope[0][i] - r->slope[1][i]) / (r->age + r->interval);
    }
    if (fresh) r->interval = r->age, r->age = 0;
    for (int i = 0; i < PFDEEPO_N; i++) {
        /* A step shows as a sudden bend, and must not be carried on. */
        const float most = 2 * r->bend[1][i], age = r->age <= r->interval ? r->age : 0;
        const float bend = pfdeepo_clip(r->bend[0][i], most < 0 ? most : 0, most > 0 ? most : 0);
        const float bridged = age * (r->slope[1][i] + (age + 3 * r->interval) * bend);
        moved[i] = stepped[i] + (bridged - r->bridged[i]);
        r->bridged[i] = bridged;
    }
}

/* Find each entry whose derivative is another entry. */
static inline void pfdeepo_pair(pfdeepo_reference *r, const float *setpoint, const float *moved, long periods)
{
    const float seconds = (float)periods / PFDEEPO_RATE;
    int fits[PFDEEPO_N];
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float mean = setpoint[i] + r->bridged[i] - 0.5f * moved[i];
        r->travel[i] = PFDEEPO_NOISE_FADING * (r->travel[i] + mean * seconds);
    }
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float way = r->moved[i] = PFDEEPO_NOISE_FADING * (r->moved[i] + moved[i]);
        const float motion = r->motion[i] = PFDEEPO_PAIR_FADING * r->motion[i] + way * way;
        float least = pfdeepo_is_rate[i] ? 0 : PFDEEPO_RATE_FIT * motion;
        int best = -1;
        for (int j = 0; j < PFDEEPO_N; j++) {
            const float off = way - r->travel[j];
            r->misfit[i][j] = PFDEEPO_PAIR_FADING * r->misfit[i][j] + off * off;
            if (r->misfit[i][j] < least) least = r->misfit[i][j], best = j;
        }
        r->rate_of[i] = fits[i] = best;
    }
    for (int i = 0; i < PFDEEPO_N; i++)
        if (fits[i] >= 0) r->rate_of[fits[i]] = -1; /* a rate is taken as it comes */
}

/* Go on to where the setpoint is by now. It has `stepped` since, if it is `fresh`. */
static inline void pfdeepo_advance(pfdeepo_reference *r, const float *setpoint, const float *stepped,
                                   int fresh, long periods)
{
    float moved[PFDEEPO_N];
    r->age += (float)periods;
    pfdeepo_bridge(r, stepped, fresh, moved);
    pfdeepo_pair(r, setpoint, moved, periods);
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float ahead = r->bridged[i] - (r->rate_of[i] < 0 ? 0 : r->moved[i] - r->travel[r->rate_of[i]]);
        moved[i] = (stepped[i] + (ahead - r->ahead[i])) / (float)periods;
        r->ahead[i] = ahead;
    }
    while (periods--) pfdeepo_age((float *)r->past, PFDEEPO_POLES, PFDEEPO_N, moved);
}

/* The fourth difference, which passes white noise at its own size and little of a curve. */
static inline float pfdeepo_rough(const pfdeepo_reference *r, int i)
{
    float sum = 0;
    PFDEEPO_UNROLL
    for (int k = 1; k < PFDEEPO_ROUGHNESS; k++) sum += pfdeepo_roughness[k] * r->past[k][i];
    return sum;
}

#if PFDEEPO_LOAD
/* The part of a finite difference that exceeds the noise, which scales with the weights' norm. */
static inline float pfdeepo_garrote(float value, float noise)
{
    return pfdeepo_abs(value) > noise ? value - noise * noise / value : 0;
}

/* Each joint's velocity and acceleration: from its rate, or else from its differences. */
static inline void pfdeepo_derivatives(const pfdeepo_law *law, pfdeepo_reference *r, const float *setpoint, float *v, float *a)
{
    for (int i = 0; i < PFDEEPO_N; i++)
        r->roughness[i] = pfdeepo_max(pfdeepo_abs(pfdeepo_rough(r, i)), PFDEEPO_NOISE_FADING * r->roughness[i]);
    for (int j = 0; j < PFDEEPO_M; j++) {
        const int i = law->position[j], rate = r->rate_of[i];
        const float noise = PFDEEPO_CERTAIN * r->roughness[rate < 0 ? i : rate];
        if (rate < 0) {
            v[j] = pfdeepo_garrote(0.5f * r->past[2][i] - 2 * r->past[1][i], 2.5495098f * noise) * PFDEEPO_RATE;
            a[j] = pfdeepo_garrote(r->past[2][i] - 2 * r->past[1][i], 2.4494897f * noise);
            a[j] *= PFDEEPO_RATE * PFDEEPO_RATE;
        } else {
            v[j] = pfdeepo_garrote(setpoint[rate] + r->ahead[rate], noise);
            a[j] = pfdeepo_garrote(-r->past[4][rate], 1.4142136f * noise) * (PFDEEPO_RATE / 4);
        }
    }
}
#endif

#if PFDEEPO_FILTERS
/* Add what anticipates the motion, by the most exact filter that its roughness allows. */
static inline void pfdeepo_lead(const pfdeepo_law *law, pfdeepo_reference *r, float *u)
{
    const float *past = (const float *)r->past + PFDEEPO_N;
    float rough[PFDEEPO_N], noise = 0, signal = 0, share = 0;
    int next = 0;
    for (int i = 0; i < PFDEEPO_N; i++) rough[i] = pfdeepo_rough(r, i);
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float a = pfdeepo_dot(law->push[j], rough, PFDEEPO_N);
        const float b = pfdeepo_dot(law->push[j], r->past[PFDEEPO_POLES], PFDEEPO_N);
        noise += a * a;
        signal += b * b;
    }
    noise = r->noise = pfdeepo_max(pfdeepo_sqrt(noise), PFDEEPO_NOISE_FADING * r->noise);
    r->signal = pfdeepo_max(pfdeepo_sqrt(signal), PFDEEPO_SIGNAL_FADING * r->signal);
    signal = PFDEEPO_NEGLIGIBLE * r->signal;
    while (next < law->filter_count && law->gains[next] * noise < signal) next++;
    const int low = next - (next > 0), high = next - (next == law->filter_count);
    if (low < high) /* between two, it blends them */
        share = (signal / noise - law->gains[low]) / (law->gains[high] - law->gains[low]);
    for (int j = 0; j < PFDEEPO_M; j++) {
        u[j] += (1 - share) * pfdeepo_dot(law->filters[low][j], past, PFDEEPO_POLES * PFDEEPO_N);
        u[j] += share * pfdeepo_dot(law->filters[high][j], past, PFDEEPO_POLES * PFDEEPO_N);
    }
}
#endif
