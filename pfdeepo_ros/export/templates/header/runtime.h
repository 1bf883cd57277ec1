/* ---- u = feedforward(reference) + bias + K xi, within the limits ---- */

/* The command that has been holding the robot, beyond the feedforward: a median of block means. */
typedef struct {
    float blocks[PFDEEPO_M][PFDEEPO_BLOCKS], sum[PFDEEPO_M];
    long count;
    int oldest;
} pfdeepo_holding;

/* `path`, `trim` and `target` are each a [u; x], relative to [feedforward; setpoint]. The history
 * in `memory` is relative to the target. So single precision is as exact at any setpoint as at 0. */
typedef struct {
    float setpoint[PFDEEPO_N], answered[PFDEEPO_N]; /* the newest, and that of the last state */
    float path[PFDEEPO_SIGNALS];                    /* the feedforward on the reference */
    float trim[PFDEEPO_SIGNALS];                    /* the bias, and where the robot can rest */
    float target[PFDEEPO_SIGNALS];
    /* [u; x], its stages, the delayed commands, and the last command. */
    float memory[PFDEEPO_REMEMBERED + (PFDEEPO_DELAY + 1) * PFDEEPO_M];
    float u[PFDEEPO_M], bump[PFDEEPO_M];
    /* Where the setpoint last stood still, its trim there, and its first steps from there. */
    float start[PFDEEPO_N], start_trim[PFDEEPO_SIGNALS], steps[PFDEEPO_STREAM_CHANGES][PFDEEPO_N];
    pfdeepo_reference reference;
    pfdeepo_holding holding;
#if PFDEEPO_FENCED
    pfdeepo_fence fence;
#endif
#if PFDEEPO_MONITORS
    pfdeepo_monitor monitor;
#endif
    long missed, standing;
    int status, changes, aimed, fresh, moving, planned, running, commanded, given;
} pfdeepo_state;

static inline int pfdeepo_status(const pfdeepo_state *s) { return s->status; }

static inline int pfdeepo_on_learned(const pfdeepo_state *s) { return PFDEEPO_LEARNED && !s->status; }

static inline int pfdeepo_on_load(const pfdeepo_state *s)
{
    return PFDEEPO_LOAD && s->status < PFDEEPO_OUT_OF_BOUNDS;
}

static inline int pfdeepo_integrates(const pfdeepo_state *s)
{
    return (pfdeepo_on_learned(s) && PFDEEPO_INTEGRAL) || (!pfdeepo_on_learned(s) && PFDEEPO_FIRST_INTEGRAL);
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

/* The feedforward where the reference is or, unless it is `moving`, at rest at the setpoint. */
static inline void pfdeepo_feed(pfdeepo_state *s, int moving, float *path)
{
    float *x = path + PFDEEPO_M;
    for (int i = 0; i < PFDEEPO_N; i++) x[i] = moving ? s->reference.ahead[i] : 0;
    for (int j = 0; j < PFDEEPO_M; j++) path[j] = pfdeepo_scheduled(x, j);
#if PFDEEPO_FILTERS
    if (s->planned) {
        float way[PFDEEPO_N];
        for (int i = 0; i < PFDEEPO_N; i++) way[i] = pfdeepo_minus(s->setpoint[i], s->start[i], i) + x[i];
        for (int j = 0; j < PFDEEPO_M; j++) path[j] += pfdeepo_dot(pfdeepo_hold[j], way, PFDEEPO_N);
    }
#endif
#if PFDEEPO_LOAD
    if (pfdeepo_on_load(s)) {
        float q[PFDEEPO_M], v[PFDEEPO_M], a[PFDEEPO_M];
        for (int j = 0; j < PFDEEPO_M; j++) {
            q[j] = s->setpoint[pfdeepo_position[j]] + x[pfdeepo_position[j]];
            v[j] = a[j] = 0;
        }
        if (moving) pfdeepo_derivatives(&s->reference, s->setpoint, v, a);
        pfdeepo_load(q, v, a, path);
        for (int j = 0; j < PFDEEPO_M; j++) { /* a measured velocity lags */
            const int i = pfdeepo_velocity[j];
            if (i >= 0) x[i] = v[j] - pfdeepo_lag[j] * a[j] - s->setpoint[i];
        }
    }
#endif
}

/* Move a part of the command from the feedforward to the holding command, and maybe the bias. */
static inline void pfdeepo_carry(pfdeepo_state *s, const float *lost, int into_bias)
{
    for (int j = 0; j < PFDEEPO_M; j++) {
        for (int k = 0; k < PFDEEPO_BLOCKS; k++) s->holding.blocks[j][k] += lost[j];
        s->holding.sum[j] += lost[j] * (float)s->holding.count;
        if (into_bias) s->trim[j] += lost[j];
    }
}

/* Switch to the initial law, which takes over the load. */
static inline void pfdeepo_fall_back(pfdeepo_state *s, int status)
{
    const int integrated = pfdeepo_integrates(s);
    const int loses = s->planned || (pfdeepo_on_load(s) && status >= PFDEEPO_OUT_OF_BOUNDS);
    if (pfdeepo_on_learned(s)) pfdeepo_clear(s->bump, sizeof s->bump);
    /* A motion's feedforward may go into the bias only if an integral can take it out again. */
    if (loses && !PFDEEPO_FIRST_INTEGRAL) pfdeepo_feed(s, 0, s->path);
    if (loses) pfdeepo_carry(s, s->path, 1);
    s->status = status;
    s->planned = 0;
    if (loses) pfdeepo_feed(s, s->moving, s->path);
    if (PFDEEPO_FIRST_INTEGRAL && !integrated)
        for (int i = 0; i < PFDEEPO_SIGNALS; i++) s->trim[i] = i < PFDEEPO_M ? pfdeepo_median(&s->holding, i) : 0;
}

static inline void pfdeepo_review(pfdeepo_state *s)
{
#if PFDEEPO_REVIEWS
    if (!s->status) pfdeepo_retrim(s->setpoint, s->trim);
#else
    (void)s;
#endif
}

/* Accept a setpoint. A change counts as a step, and several in quick succession as a motion. */
static inline void pfdeepo_aim(pfdeepo_state *s, const float *r)
{
    int changed = 0;
    if (!pfdeepo_usable(r, PFDEEPO_N) || !pfdeepo_within(r, pfdeepo_x_min, pfdeepo_x_max)) return;
    for (int i = 0; i < PFDEEPO_N; i++) changed |= pfdeepo_differs(r[i], s->setpoint[i]);
    s->aimed = 1;
    if (!changed) return;
    if (!s->changes) {
        pfdeepo_clear(&s->reference, sizeof s->reference); /* now, while a step has time to spare */
        pfdeepo_copy(s->start, s->setpoint, PFDEEPO_N);
        pfdeepo_copy(s->start_trim, s->trim, PFDEEPO_SIGNALS);
    }
    if (!s->moving && (s->standing || !s->changes)) {
        for (int i = 0; i < PFDEEPO_N; i++) s->steps[s->changes][i] = pfdeepo_minus(r[i], s->setpoint[i], i);
        s->moving = ++s->changes == PFDEEPO_STREAM_CHANGES;
        if (s->moving) pfdeepo_set_off(&s->reference, s->steps, s->standing);
        /* Undo the trims of the first changes, which were treated as steps. */
        if (s->moving && !pfdeepo_integrates(s) && !s->status) pfdeepo_copy(s->trim, s->start_trim, PFDEEPO_SIGNALS);
    }
    s->fresh = 1;
    s->standing = 0;
    pfdeepo_copy(s->setpoint, r, PFDEEPO_N);
    if (!s->moving) pfdeepo_review(s);
}

/* Whether the robot still stands where it had sagged to when the law was saved. */
static inline int pfdeepo_has_sagged(const float *x)
{
#if PFDEEPO_SAGS
    float moved[PFDEEPO_N], cost = 0;
    for (int i = 0; i < PFDEEPO_N; i++) moved[i] = pfdeepo_minus(x[i], pfdeepo_origin[i], i) - pfdeepo_sag[i];
    for (int i = 0; i < PFDEEPO_N; i++) cost += moved[i] * pfdeepo_dot(pfdeepo_q[i], moved, PFDEEPO_N);
    return cost < PFDEEPO_SAG_COST;
#else
    return (void)x, 0;
#endif
}

/* Hold the robot where it is, even outside the fence. */
static inline void pfdeepo_stay(pfdeepo_state *s, const float *x)
{
    for (int i = 0; i < PFDEEPO_N; i++) s->setpoint[i] = pfdeepo_is_rate[i] ? 0 : x[i];
    if (pfdeepo_integrates(s) || pfdeepo_has_sagged(s->setpoint)) pfdeepo_copy(s->trim, pfdeepo_held_there, PFDEEPO_M);
    for (int i = 0; i < PFDEEPO_N; i++) s->trim[PFDEEPO_M + i] = 0;
    pfdeepo_fill(&s->holding, s->trim);
#if PFDEEPO_FENCED
    pfdeepo_begin_at(&s->fence, s->setpoint);
#endif
    s->aimed = 1;
    pfdeepo_review(s);
}

/* Count a period, and tell whether a motion has just ended. */
static inline int pfdeepo_tick(pfdeepo_state *s)
{
    const int moved = s->moving;
    if (!s->changes || ++s->standing <= PFDEEPO_STREAM) return 0;
#if PFDEEPO_FILTERS
    if (s->planned) {
        pfdeepo_feed(s, 0, s->path);
        pfdeepo_carry(s, s->path, PFDEEPO_TRIMS);
    }
#endif
    s->changes = s->moving = s->planned = 0;
    return moved;
}

/* Advance the history by some periods to this error, while the target has moved by `shift`. The
 * history moves with the target by `carried`, evenly, so that it holds errors and not states. */
static inline void pfdeepo_remember(pfdeepo_state *s, const float *error, long periods, const float *shift,
                                    const float *carried)
{
    float *w = s->memory, *flight = w + PFDEEPO_REMEMBERED, back[PFDEEPO_SIGNALS];
    const float share = 1 / (float)periods;
    for (; periods; periods--) {
        for (int i = 0; i < PFDEEPO_SIGNALS; i++) back[i] = (periods == 1 ? shift[i] : 0) - share * carried[i];
        pfdeepo_copy(w, flight, PFDEEPO_M);
        pfdeepo_copy(flight, flight + PFDEEPO_M, PFDEEPO_DELAY * PFDEEPO_M);
        for (int k = 0; k < PFDEEPO_DELAY * PFDEEPO_M; k++) flight[k] -= back[k % PFDEEPO_M];
        pfdeepo_age(w, PFDEEPO_STAGES, PFDEEPO_SIGNALS, back);
        for (int i = PFDEEPO_M; periods > 1 && i < PFDEEPO_SIGNALS; i++)
            w[i] += (error[i - PFDEEPO_M] + shift[i] - w[i]) / (float)periods;
    }
    pfdeepo_copy(w + PFDEEPO_M, error, PFDEEPO_N);
}

/* Reset the history, as if the robot had been at rest with this error and the last command. */
static inline void pfdeepo_rest(pfdeepo_state *s, const float *error)
{
    float *w = s->memory;
    for (int j = 0; j < PFDEEPO_M; j++) {
        w[j] = s->commanded && !s->given ? s->u[j] - pfdeepo_asked(s->setpoint, j) - s->target[j] : 0;
        for (int k = 0; k <= PFDEEPO_DELAY; k++) w[PFDEEPO_REMEMBERED + k * PFDEEPO_M + j] = w[j];
        s->bump[j] = 0;
    }
    pfdeepo_copy(w + PFDEEPO_M, error, PFDEEPO_N);
    for (int i = PFDEEPO_SIGNALS; i < PFDEEPO_REMEMBERED; i++) w[i] = w[i - PFDEEPO_SIGNALS];
}

/* Bring the reference, the target and the history up to the state x. */
static inline void pfdeepo_see(pfdeepo_state *s, const float *x)
{
    const int restarts = !s->running || s->missed >= PFDEEPO_LONGEST_GAP;
    const int fed = s->planned || pfdeepo_on_load(s);
    const int carries = s->moving && !s->planned && (PFDEEPO_CARRIES || !pfdeepo_on_learned(s));
    const long periods = restarts ? 1 : s->missed + 1;
    float path[PFDEEPO_SIGNALS], shift[PFDEEPO_SIGNALS], carried[PFDEEPO_SIGNALS], error[PFDEEPO_N];
    float *stepped = shift + PFDEEPO_M;
    for (int i = 0; i < PFDEEPO_N; i++) stepped[i] = pfdeepo_minus(s->setpoint[i], s->answered[i], i);
    for (int j = 0; j < PFDEEPO_M; j++) shift[j] = pfdeepo_scheduled(stepped, j);
    if (s->moving) pfdeepo_advance(&s->reference, s->setpoint, stepped, s->fresh, periods);
    pfdeepo_feed(s, s->moving, path);
    if (s->given) {
        for (int j = 0; j < PFDEEPO_M; j++) s->trim[j] = s->u[j] - pfdeepo_asked(s->setpoint, j) - path[j];
        pfdeepo_fill(&s->holding, s->trim);
    }
    for (int i = 0; i < PFDEEPO_SIGNALS; i++) {
        const float target = s->trim[i] + (fed && (s->moving || i < PFDEEPO_M) ? path[i] : 0);
        carried[i] = carries ? shift[i] + (path[i] - s->path[i]) : 0;
        shift[i] = restarts ? 0 : shift[i] + (target - s->target[i]);
        s->path[i] = path[i];
        s->target[i] = target;
    }
    for (int i = 0; i < PFDEEPO_N; i++) {
        error[i] = pfdeepo_minus(x[i], s->setpoint[i], i) - s->target[PFDEEPO_M + i];
        s->answered[i] = s->setpoint[i];
    }
    if (restarts) pfdeepo_rest(s, error);
    pfdeepo_remember(s, error, periods, shift, carried);
    s->running = 1;
    s->missed = s->fresh = 0;
}

/* What the law adds to the target's command. */
static inline void pfdeepo_feedback(pfdeepo_state *s, float *v)
{
    const float *xi = s->memory + PFDEEPO_M;
#if PFDEEPO_LEARNED
    if (!s->status)
        pfdeepo_apply(pfdeepo_k, xi, PFDEEPO_XI, v);
    else
#endif
        pfdeepo_apply(pfdeepo_first_k, xi, PFDEEPO_FIRST_XI, v);
    for (int j = 0; j < PFDEEPO_M; j++) {
        if (s->given) s->bump[j] = -v[j];
        v[j] += s->bump[j];
    }
    s->given = 0;
#if PFDEEPO_FILTERS
    if (s->planned) {
        float way[PFDEEPO_N];
        for (int i = 0; i < PFDEEPO_N; i++)
            way[i] = pfdeepo_minus(s->setpoint[i], s->start[i], i) + s->reference.ahead[i];
        for (int j = 0; j < PFDEEPO_M; j++) v[j] += pfdeepo_dot(pfdeepo_static[j], way, PFDEEPO_N);
        pfdeepo_lead(&s->reference, v);
    }
#endif
}

/* Move the bias by the integral action, unless that would wind it up. */
static inline void pfdeepo_integrate(pfdeepo_state *s, const float *excess)
{
    const int learned = pfdeepo_on_learned(s);
    float error[PFDEEPO_N], step[PFDEEPO_M];
    if (!pfdeepo_integrates(s)) return;
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float e = s->memory[PFDEEPO_M + i];
        error[i] = learned && !s->moving && pfdeepo_abs(e) <= pfdeepo_deadband[i] ? 0 : e;
    }
    pfdeepo_apply(pfdeepo_integral[learned && PFDEEPO_INTEGRAL], error, PFDEEPO_N, step);
    for (int j = 0; j < PFDEEPO_M; j++)
        if (step[j] * excess[j] <= 0) s->trim[j] += step[j];
}

/* Set s->u to the target's command plus v. `excess` gets what saturation cut off. */
static inline void pfdeepo_send(pfdeepo_state *s, const float *v, float *excess, int typical)
{
    float held[PFDEEPO_M], *sent = s->memory + PFDEEPO_REMEMBERED + PFDEEPO_DELAY * PFDEEPO_M;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float wanted = pfdeepo_asked(s->setpoint, j) + (s->target[j] + v[j]);
        s->u[j] = pfdeepo_clip(wanted, pfdeepo_u_min[j], pfdeepo_u_max[j]);
        excess[j] = wanted - s->u[j];
        sent[j] = v[j] - excess[j];
        held[j] = sent[j] + s->trim[j];
        s->bump[j] = pfdeepo_abs(s->bump[j]) > 1e-20f ? PFDEEPO_HANDOVER * s->bump[j] : 0;
    }
    if (typical) pfdeepo_note(&s->holding, held);
    pfdeepo_integrate(s, excess);
    s->commanded = 1;
}

/* A period without a valid state, or after a runaway. Set s->u, and return whether it is valid. */
static inline int pfdeepo_coast(pfdeepo_state *s)
{
    float rest[PFDEEPO_SIGNALS];
    if (s->running && s->status != PFDEEPO_RUNAWAY && ++s->missed <= PFDEEPO_PATIENCE) return 1;
    s->running = 0;
    if (PFDEEPO_STEADY && s->given) return 1;
    if (PFDEEPO_WAITS && !s->aimed) return 0;
    s->given = 0; /* it no longer holds the robot */
    pfdeepo_copy(s->u, pfdeepo_safe, PFDEEPO_M);
    if (PFDEEPO_STEADY && s->aimed) {
        pfdeepo_feed(s, 0, rest);
        for (int j = 0; j < PFDEEPO_M; j++) {
            const float steady = pfdeepo_asked(s->setpoint, j) + rest[j] + pfdeepo_median(&s->holding, j);
            s->u[j] = pfdeepo_clip(steady, pfdeepo_u_min[j], pfdeepo_u_max[j]);
        }
    }
    return s->commanded = 1;
}

/* Set s->u for the state x. Return 0 after a runaway, when the law no longer runs. */
static inline int pfdeepo_answer(pfdeepo_state *s, const float *x)
{
    float v[PFDEEPO_M], excess[PFDEEPO_M];
    int typical = 1;
    if (!s->aimed) pfdeepo_stay(s, x);
#if PFDEEPO_FENCED
    if (s->status == PFDEEPO_RUNAWAY) return 0;
    if (pfdeepo_look(&s->fence, x, s->setpoint, s->status == PFDEEPO_OUT_OF_BOUNDS)) {
        if (s->status == PFDEEPO_OUT_OF_BOUNDS) { /* restore the holding command from before */
            for (int j = 0; j < PFDEEPO_M; j++) v[j] = s->holding.blocks[j][s->holding.oldest];
            pfdeepo_fill(&s->holding, v);
            s->status = PFDEEPO_RUNAWAY;
            return 0;
        }
        pfdeepo_fall_back(s, PFDEEPO_OUT_OF_BOUNDS);
    }
    typical = !s->fence.outside;
#endif
    const int ended = pfdeepo_tick(s);
    pfdeepo_see(s, x);
    pfdeepo_feedback(s, v);
    pfdeepo_send(s, v, excess, typical);
#if PFDEEPO_MONITORS
    if (!s->status && pfdeepo_oscillates(&s->monitor, v, excess, s->moving ? &s->reference : 0))
        pfdeepo_fall_back(s, PFDEEPO_OSCILLATED);
#endif
    s->planned = PFDEEPO_FILTERS > 0 && s->moving && !s->status;
    if (ended) pfdeepo_review(s);
    return 1;
}

static inline void pfdeepo_init(pfdeepo_state *s)
{
    pfdeepo_clear(s, sizeof *s);
    pfdeepo_copy(s->setpoint, pfdeepo_origin, PFDEEPO_N);
    pfdeepo_copy(s->trim, pfdeepo_first_trim, PFDEEPO_SIGNALS);
    pfdeepo_fill(&s->holding, pfdeepo_held);
#if PFDEEPO_FENCED
    pfdeepo_begin_at(&s->fence, s->setpoint);
#endif
    s->aimed = !PFDEEPO_CURRENT;
}

/* The first step returns u, which is kept as the holding command. A u that is not finite is ignored. */
static inline void pfdeepo_init_from(pfdeepo_state *s, const float *u)
{
    pfdeepo_init(s);
    s->given = pfdeepo_usable(u, PFDEEPO_M);
    for (int j = 0; s->given && j < PFDEEPO_M; j++) s->u[j] = pfdeepo_clip(u[j], pfdeepo_u_min[j], pfdeepo_u_max[j]);
}

/* Give the safe command now. */
static inline void pfdeepo_stop(pfdeepo_state *s, float *u)
{
    s->running = 0;
    if (pfdeepo_coast(s)) pfdeepo_copy(u, s->u, PFDEEPO_M);
}

static inline void pfdeepo_step(pfdeepo_state *s, const float *x, const float *setpoint, float *u)
{
    if (setpoint) pfdeepo_aim(s, setpoint);
    if ((pfdeepo_usable(x, PFDEEPO_N) && pfdeepo_answer(s, x)) || pfdeepo_coast(s))
        pfdeepo_copy(u, s->u, PFDEEPO_M);
}
