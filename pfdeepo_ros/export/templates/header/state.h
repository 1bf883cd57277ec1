/* ---- All that changes from step to step ---- */

/* The command that has been holding the robot, beyond the feedforward: a median of block means. */
typedef struct {
    float blocks[PFDEEPO_M][PFDEEPO_BLOCKS], sum[PFDEEPO_M];
    long count;
    int oldest;
} pfdeepo_holding;

/* `path`, `trim` and `target` are each a [u; x], relative to [feedforward; due]. The history in
 * `memory` is relative to the target. So single precision is as exact at any setpoint as at 0. */
typedef struct {
    float setpoint[PFDEEPO_N];                 /* the user's */
    float due[PFDEEPO_N], answered[PFDEEPO_N]; /* where the robot is to be: now, and at the last state */
    float path[PFDEEPO_SIGNALS];               /* the feedforward on the reference */
    float trim[PFDEEPO_SIGNALS];               /* the bias, and where the robot can rest */
    float target[PFDEEPO_SIGNALS];
    /* [u; x], its stages, the delayed commands, and the last command. */
    float memory[PFDEEPO_REMEMBERED + (PFDEEPO_DELAY + 1) * PFDEEPO_M];
    float u[PFDEEPO_M], bump[PFDEEPO_M];
    float integrated[PFDEEPO_N]; /* the error that the integral took last */
    float relief[PFDEEPO_M]; /* added to the bias while the robot is blocked */
    float spare[PFDEEPO_M];  /* added to the cap, for the bias of a command that was taken over */
    pfdeepo_holding holding;
#if PFDEEPO_GOVERNED
    pfdeepo_governor governor;
    pfdeepo_contact contact;
    int governing; /* whether the governor has met the robot */
#else
    /* Where the setpoint last stood still, its trim there, and its first steps from there. */
    float start[PFDEEPO_N], start_trim[PFDEEPO_SIGNALS], steps[PFDEEPO_STREAM_CHANGES][PFDEEPO_N];
    pfdeepo_reference reference;
    float last[PFDEEPO_M], mean[PFDEEPO_M], rough[PFDEEPO_M]; /* the error, its mean and its mean step */
    float offset[PFDEEPO_M]; /* what the initial law adds to the bias in a calm */
    long standing, calm;
    int changes;
#endif
#if PFDEEPO_FENCED
    pfdeepo_fence fence;
#endif
#if PFDEEPO_MONITORS
    pfdeepo_monitor monitor;
#endif
#if PFDEEPO_LOADABLE
    pfdeepo_law law;
    pfdeepo_probe probe;
#endif
    long missed;
    float late; /* the share of a period by which the state is late beyond those, if the caller knows */
    int status, aimed, fresh, moving, planned, running, commanded, given, sheds;
} pfdeepo_state;

/* The law in force. A fixed one is a constant, which the compiler folds into the code. */
#if PFDEEPO_LOADABLE
#define PFDEEPO_LAW(s) (&(s)->law)
#else
#define PFDEEPO_LAW(s) ((void)(s), &pfdeepo_built_in)
#endif

/* What a change of the reference does to the history: it stays, moves along, or starts anew. */
enum { PFDEEPO_STEPS, PFDEEPO_MOVES, PFDEEPO_FORGETS };

static inline int pfdeepo_status(const pfdeepo_state *s) { return s->status; }

static inline int pfdeepo_on_learned(const pfdeepo_state *s) { return PFDEEPO_LAW(s)->learned && !s->status; }

static inline int pfdeepo_on_load(const pfdeepo_state *s)
{
    return PFDEEPO_LAW(s)->load && s->status < PFDEEPO_OUT_OF_BOUNDS;
}

static inline int pfdeepo_integrates(const pfdeepo_state *s)
{
    return (pfdeepo_on_learned(s) && PFDEEPO_LAW(s)->integrates) || (!pfdeepo_on_learned(s) && PFDEEPO_FIRST_INTEGRAL);
}

static inline void pfdeepo_fill(pfdeepo_holding *h, const float *held)
{
    pfdeepo_clear(h, sizeof *h);
    for (int j = 0; j < PFDEEPO_M; j++)
        for (int k = 0; k < PFDEEPO_BLOCKS; k++) h->blocks[j][k] = held[j];
}

static inline void pfdeepo_note(pfdeepo_holding *h, const float *held)
{
    for (int j = 0; j < PFDEEPO_M; j++) h->sum[j] += held[j];
    if (++h->count < PFDEEPO_BLOCK) return;
    for (int j = 0; j < PFDEEPO_M; j++) h->blocks[j][h->oldest] = h->sum[j] / PFDEEPO_BLOCK, h->sum[j] = 0;
    h->oldest = (h->oldest + 1) % PFDEEPO_BLOCKS;
    h->count = 0;
}

static inline float pfdeepo_median(const pfdeepo_holding *h, int j)
{
    float median = -3e38f;
    for (int k = 0; k < PFDEEPO_BLOCKS; k++) {
        int below = 0;
        for (int other = 0; other < PFDEEPO_BLOCKS; other++) below += h->blocks[j][other] < h->blocks[j][k];
        if (below <= PFDEEPO_BLOCKS / 2) median = pfdeepo_max(median, h->blocks[j][k]);
    }
    return median;
}

/* Move a part of the command from the feedforward to the holding command, and maybe the bias. */
static inline void pfdeepo_carry(pfdeepo_state *s, const float *lost, int into_bias)
{
    for (int j = 0; j < PFDEEPO_M; j++) {
        for (int k = 0; k < PFDEEPO_BLOCKS; k++) s->holding.blocks[j][k] += lost[j];
        s->holding.sum[j] += lost[j] * (float)s->holding.count;
        if (into_bias) s->trim[j] += lost[j];
#if PFDEEPO_GOVERNED
        pfdeepo_sense *sense = &s->contact.joints[j];
        sense->felt += lost[j], sense->mean += lost[j], sense->recent += lost[j], sense->usual += lost[j];
#endif
    }
}

static inline void pfdeepo_review(pfdeepo_state *s)
{
#if PFDEEPO_REVIEWS
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    if (law->reviews && !s->status) pfdeepo_retrim(law, s->due, s->trim);
#else
    (void)s;
#endif
}

#if PFDEEPO_LOAD
/* Add the load model's command for a motion to `path`, and give what the sensors then read. */
static inline void pfdeepo_add_load(const pfdeepo_state *s, const float *v, const float *a, float *path, pfdeepo_parts *parts)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    float q[PFDEEPO_M], *x = path + PFDEEPO_M;
    for (int j = 0; j < PFDEEPO_M; j++) q[j] = s->due[law->position[j]] + x[law->position[j]];
    pfdeepo_load(law, q, v, a, path, parts);
    for (int j = 0; j < PFDEEPO_M; j++) { /* a measured velocity lags */
        const int i = law->velocity[j];
        if (i >= 0) x[i] = v[j] - law->lag[j] * a[j] - s->due[i];
    }
}
#endif
