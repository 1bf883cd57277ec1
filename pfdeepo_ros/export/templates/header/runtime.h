/* ---- u = feedforward(reference) + bias + K xi, within the limits ---- */

/* Switch to the initial law, which takes over the load. */
static inline void pfdeepo_fall_back(pfdeepo_state *s, int status)
{
    const int integrated = pfdeepo_integrates(s);
    const int loses = s->planned || (pfdeepo_on_load(s) && status >= PFDEEPO_OUT_OF_BOUNDS);
    s->sheds |= PFDEEPO_GOVERNED && !PFDEEPO_FIRST_INTEGRAL && (loses || pfdeepo_on_learned(s));
    if (pfdeepo_on_learned(s)) pfdeepo_clear(s->bump, sizeof s->bump);
    /* A motion's feedforward may go into the bias only if an integral can take it out again. */
    if (loses && !PFDEEPO_FIRST_INTEGRAL) pfdeepo_feed(s, 0, s->path);
    if (loses) pfdeepo_carry(s, s->path, 1);
    s->status = status;
    s->planned = 0;
    if (loses) pfdeepo_feed(s, s->moving, s->path);
    if (PFDEEPO_FIRST_INTEGRAL && !integrated)
        for (int i = 0; i < PFDEEPO_SIGNALS; i++) s->trim[i] = i < PFDEEPO_M ? pfdeepo_median(&s->holding, i) : 0;
#if PFDEEPO_GOVERNED
    if (loses) pfdeepo_get_used_to(&s->contact, s->trim);
    if (!pfdeepo_expected(s)) pfdeepo_release(s);
#endif
}

/* Go on as if this had long been the holding command. */
static inline void pfdeepo_settle(pfdeepo_state *s, const float *held)
{
    pfdeepo_fill(&s->holding, held);
#if PFDEEPO_GOVERNED
    pfdeepo_get_used_to(&s->contact, held);
    pfdeepo_release(s);
#endif
}

/* Whether the robot still stands where it had sagged to when the law was saved. */
static inline int pfdeepo_has_sagged(const pfdeepo_law *law, const float *x)
{
#if PFDEEPO_SAGS
    float moved[PFDEEPO_N], cost = 0;
    for (int i = 0; i < PFDEEPO_N; i++) moved[i] = pfdeepo_minus(x[i], law->origin[i], i) - law->sag[i];
    for (int i = 0; i < PFDEEPO_N; i++) cost += moved[i] * pfdeepo_dot(law->q[i], moved, PFDEEPO_N);
    return cost < law->sag_cost;
#else
    return (void)law, (void)x, 0;
#endif
}

/* Hold the robot where it is, even outside the fence. */
static inline void pfdeepo_stay(pfdeepo_state *s, const float *x)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    for (int i = 0; i < PFDEEPO_N; i++) s->due[i] = s->setpoint[i] = pfdeepo_is_rate[i] ? 0 : x[i];
    if (pfdeepo_integrates(s) || pfdeepo_has_sagged(law, s->setpoint)) pfdeepo_copy(s->trim, law->held_there, PFDEEPO_M);
    for (int i = 0; i < PFDEEPO_N; i++) s->trim[PFDEEPO_M + i] = 0;
    pfdeepo_settle(s, s->trim);
#if PFDEEPO_FENCED
    pfdeepo_begin_at(&s->fence, s->setpoint);
#endif
    s->aimed = 1;
    pfdeepo_review(s);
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

/* Reset the history, as if the robot had been at rest with this error, and maybe the last command. */
static inline void pfdeepo_rest(pfdeepo_state *s, const float *error, int commanded)
{
    float *w = s->memory;
    for (int j = 0; j < PFDEEPO_M; j++) {
        w[j] = commanded ? s->u[j] - pfdeepo_asked(s->due, j) - s->target[j] : 0;
        for (int k = 0; k <= PFDEEPO_DELAY; k++) w[PFDEEPO_REMEMBERED + k * PFDEEPO_M + j] = w[j];
        s->bump[j] = 0;
    }
    pfdeepo_copy(w + PFDEEPO_M, error, PFDEEPO_N);
    for (int i = PFDEEPO_SIGNALS; i < PFDEEPO_REMEMBERED; i++) w[i] = w[i - PFDEEPO_SIGNALS];
}

/* Bring the reference, the target and the history up to the state x. Give how far the first moved. */
static inline void pfdeepo_see(pfdeepo_state *s, const float *x, float *moved)
{
    const int paused = !s->running || s->missed >= PFDEEPO_LONGEST_GAP;
    const int history = pfdeepo_lead_on(s, x, paused ? 1 : s->missed + 1, paused);
    const int restarts = paused || history == PFDEEPO_FORGETS, fed = s->planned || pfdeepo_on_load(s);
    float path[PFDEEPO_SIGNALS], shift[PFDEEPO_SIGNALS], carried[PFDEEPO_SIGNALS], error[PFDEEPO_N];
    for (int i = 0; i < PFDEEPO_N; i++) moved[i] = shift[PFDEEPO_M + i] = pfdeepo_minus(s->due[i], s->answered[i], i);
    for (int j = 0; j < PFDEEPO_M; j++) shift[j] = pfdeepo_scheduled(moved, j);
    if (s->given) {
        pfdeepo_feed(s, 0, path);
        for (int j = 0; j < PFDEEPO_M; j++) {
            s->trim[j] = s->u[j] - pfdeepo_asked(s->due, j) - path[j];
            s->spare[j] = pfdeepo_abs(s->trim[j]);
        }
        pfdeepo_settle(s, s->trim);
    }
    pfdeepo_feed(s, s->moving, path);
#if PFDEEPO_GOVERNED && PFDEEPO_LOAD
    if (!pfdeepo_drifts(s)) pfdeepo_forget(&s->contact.drift);
    pfdeepo_drift_on(PFDEEPO_LAW(s), &s->contact.drift, s->trim);
#endif
    for (int i = 0; i < PFDEEPO_SIGNALS; i++) {
        const float target = s->trim[i] + (i < PFDEEPO_M ? s->relief[i] : 0) + (fed && (s->moving || i < PFDEEPO_M) ? path[i] : 0);
        carried[i] = history == PFDEEPO_MOVES && !restarts ? shift[i] + (path[i] - s->path[i]) : 0;
        shift[i] = restarts ? 0 : shift[i] + (target - s->target[i]);
        s->path[i] = path[i];
        s->target[i] = target;
    }
    for (int i = 0; i < PFDEEPO_N; i++) {
        error[i] = pfdeepo_minus(x[i], s->due[i], i) - s->target[PFDEEPO_M + i];
        s->answered[i] = s->due[i];
    }
    pfdeepo_note_calm(s, error);
    if (restarts) pfdeepo_rest(s, error, paused && s->commanded && !s->given);
    pfdeepo_remember(s, error, restarts ? 1 : s->missed + 1, shift, carried);
    s->running = 1;
    s->missed = s->fresh = 0;
}

/* What the law adds to the target's command. */
static inline void pfdeepo_feedback(pfdeepo_state *s, float *v)
{
#if PFDEEPO_LEARNED
    const pfdeepo_law *law = PFDEEPO_LAW(s);
#endif
    const float *xi = s->memory + PFDEEPO_M;
#if PFDEEPO_LEARNED
    if (pfdeepo_on_learned(s) && !pfdeepo_is_calm(s))
        pfdeepo_apply(law->k, xi, PFDEEPO_XI, v);
    else
#endif
        pfdeepo_apply(pfdeepo_first_k, xi, PFDEEPO_FIRST_XI, v);
    for (int j = 0; j < PFDEEPO_M; j++) {
#if !PFDEEPO_GOVERNED
        if (pfdeepo_is_calm(s)) v[j] += s->offset[j];
#endif
        if (s->given) s->bump[j] = s->u[j] - pfdeepo_asked(s->due, j) - s->target[j] - v[j];
        v[j] += s->bump[j];
    }
    s->commanded |= s->given;
    s->given = 0;
#if PFDEEPO_FILTERS
    if (s->planned) {
        float way[PFDEEPO_N];
        for (int i = 0; i < PFDEEPO_N; i++)
            way[i] = pfdeepo_minus(s->setpoint[i], s->start[i], i) + s->reference.ahead[i];
        for (int j = 0; j < PFDEEPO_M; j++) v[j] += pfdeepo_dot(law->stand[j], way, PFDEEPO_N);
        pfdeepo_lead(law, &s->reference, v);
    }
#endif
}

#if PFDEEPO_LOADABLE
static inline int pfdeepo_shaken(const pfdeepo_state *s) { return s->probe.mode == PFDEEPO_EXCITE; }

/* Give the feedback with the dither or the excitation that a node has ordered. */
static inline void pfdeepo_add_noise(pfdeepo_state *s, const float *v, float *noisy)
{
    pfdeepo_perturb(&s->probe, s->memory + PFDEEPO_M, s->due, v, s->moving, !s->status && !pfdeepo_blocked(s));
    for (int j = 0; j < PFDEEPO_M; j++) noisy[j] = v[j] + s->probe.noise[j];
#if PFDEEPO_GOVERNED
    for (int j = 0; pfdeepo_shaken(s) && j < PFDEEPO_M; j++) /* the answer to it is no contact */
        s->contact.joints[j].jolt = pfdeepo_max(s->contact.joints[j].jolt, PFDEEPO_CERTAIN * s->probe.orders.level[j]);
#endif
}
#else
#define pfdeepo_shaken(s) 0
#define pfdeepo_add_noise(s, v, noisy) pfdeepo_copy(noisy, v, PFDEEPO_M)
#endif

/* Move the bias, unless it would wind up against a limit or an obstacle. */
static inline void pfdeepo_integrate(pfdeepo_state *s, const float *v, const float *cut)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    const int learned = pfdeepo_on_learned(s) && !pfdeepo_is_calm(s);
    float *error = s->integrated, step[PFDEEPO_M];
    for (int i = 0; s->sheds && i < PFDEEPO_SIGNALS; i++)
        s->trim[i] = pfdeepo_abs(s->trim[i]) > 1e-20f ? PFDEEPO_SHEDDING * s->trim[i] : 0;
    if (!pfdeepo_integrates(s)) return;
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float e = s->memory[PFDEEPO_M + i];
        /* Within the deadband, it stops once the error has crossed 0. */
        error[i] = learned && !s->moving && pfdeepo_abs(e) <= law->deadband[i] && e * error[i] <= 0 ? 0 : e;
    }
    pfdeepo_apply(law->integral[learned && law->integrates], error, PFDEEPO_N, step);
    for (int j = 0; j < PFDEEPO_M; j++) {
#if PFDEEPO_GOVERNED
        if (s->governor.held && !s->governor.joints[j].spent) continue;
#endif
        s->trim[j] += step[j] = step[j] * cut[j] <= 0 ? step[j] : 0;
    }
    pfdeepo_prepare_calm(s, v, step);
#if PFDEEPO_GOVERNED && PFDEEPO_LOAD
    if (pfdeepo_drifts(s) && !s->governor.held) pfdeepo_explain_bias(law, &s->contact.drift, s->trim, step);
#endif
}

/* Move command j towards u, as fast as u_slew allows. */
static inline void pfdeepo_ramp(pfdeepo_state *s, int j, float u)
{
    s->u[j] = PFDEEPO_SLEWS && s->commanded ? pfdeepo_clip(u, s->u[j] - pfdeepo_u_step[j], s->u[j] + pfdeepo_u_step[j]) : u;
}

/* Set s->u to the target's command plus `noisy`. `excess` gets what the range or the cap cut off. */
static inline void pfdeepo_send(pfdeepo_state *s, const float *v, const float *noisy, float *excess, int typical)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    float held[PFDEEPO_M], cut[PFDEEPO_M], *sent = s->memory + PFDEEPO_REMEMBERED + PFDEEPO_DELAY * PFDEEPO_M;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float asked = pfdeepo_asked(s->due, j), wanted = asked + (s->target[j] + noisy[j]);
        const float expected = asked + s->path[j], cap = law->cap[j] + s->spare[j];
        const float capped = PFDEEPO_GOVERNED ? pfdeepo_clip(wanted, expected - cap, expected + cap) : wanted;
        const float allowed = pfdeepo_clip(capped, pfdeepo_u_min[j], pfdeepo_u_max[j]);
        pfdeepo_ramp(s, j, allowed);
        excess[j] = wanted - allowed;
        cut[j] = wanted - s->u[j];
        sent[j] = noisy[j] - cut[j];
        held[j] = sent[j] + s->trim[j];
        s->bump[j] = pfdeepo_abs(s->bump[j]) > 1e-20f ? PFDEEPO_HANDOVER * s->bump[j] : 0;
    }
    if (typical && !pfdeepo_blocked(s)) pfdeepo_note(&s->holding, held);
#if PFDEEPO_GOVERNED
    if (pfdeepo_expected(s)) { /* a position command pushes by its distance from where the robot is */
        float departure[PFDEEPO_M];
        for (int j = 0; j < PFDEEPO_M; j++) {
            const float lag = pfdeepo_scheduled(s->memory + PFDEEPO_M, j) + pfdeepo_scheduled(s->trim + PFDEEPO_M, j);
            departure[j] = v[j] + s->trim[j] + s->relief[j] - lag;
        }
        pfdeepo_feel(&s->contact, departure, s->path);
    }
#endif
    pfdeepo_integrate(s, v, cut);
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
    s->commanded |= s->given;
    s->given = 0; /* it no longer holds the robot */
    if (PFDEEPO_STEADY && s->aimed) pfdeepo_feed(s, 0, rest);
    for (int j = 0; j < PFDEEPO_M; j++) {
        float safe = pfdeepo_safe[j];
        if (PFDEEPO_STEADY && s->aimed) safe = pfdeepo_asked(s->due, j) + rest[j] + pfdeepo_median(&s->holding, j);
        pfdeepo_ramp(s, j, pfdeepo_clip(safe, pfdeepo_u_min[j], pfdeepo_u_max[j]));
    }
    return s->commanded = 1;
}

/* Set s->u for the state x. Return 0 after a runaway, when the law no longer runs. */
static inline int pfdeepo_answer(pfdeepo_state *s, const float *x)
{
    float v[PFDEEPO_M], noisy[PFDEEPO_M], excess[PFDEEPO_M], moved[PFDEEPO_N];
    int typical = 1;
    if (!s->aimed) pfdeepo_stay(s, x);
#if PFDEEPO_FENCED
    if (s->status == PFDEEPO_RUNAWAY) return 0;
    if (pfdeepo_look(&s->fence, x, s->due, s->status == PFDEEPO_OUT_OF_BOUNDS)) {
        if (s->status == PFDEEPO_OUT_OF_BOUNDS) { /* restore the holding command from before */
            for (int j = 0; j < PFDEEPO_M; j++) v[j] = s->holding.blocks[j][s->holding.oldest];
            pfdeepo_settle(s, v);
            s->status = PFDEEPO_RUNAWAY;
            return 0;
        }
        pfdeepo_fall_back(s, PFDEEPO_OUT_OF_BOUNDS);
    }
    typical = !s->fence.outside;
#endif
    const int was_moving = s->moving;
    pfdeepo_see(s, x, moved);
    pfdeepo_feedback(s, v);
    pfdeepo_add_noise(s, v, noisy);
    pfdeepo_send(s, v, noisy, excess, typical);
#if PFDEEPO_MONITORS
    float interval = 0;
    const int judges = PFDEEPO_LAW(s)->monitors && !s->status && !pfdeepo_shaken(s); /* then the node does */
#if !PFDEEPO_GOVERNED
    for (int i = 0; i < PFDEEPO_N; i++) moved[i] = -s->reference.past[1][i];
    interval = s->reference.interval;
#else
    if (judges && pfdeepo_hammers(&s->monitor, pfdeepo_blocked(s) != 0))
        pfdeepo_fall_back(s, PFDEEPO_OSCILLATED);
    else
#endif
    if (judges && pfdeepo_oscillates(PFDEEPO_LAW(s), &s->monitor, v, excess, s->moving && !pfdeepo_blocked(s) ? moved : 0, interval))
        pfdeepo_fall_back(s, PFDEEPO_OSCILLATED);
#endif
#if PFDEEPO_FILTERS
    s->planned = PFDEEPO_LAW(s)->filter_count && s->moving && !s->status;
#endif
    if (was_moving && !s->moving) pfdeepo_review(s);
    return 1;
}

/* Begin where the law was saved. */
static inline void pfdeepo_begin(pfdeepo_state *s)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    pfdeepo_copy(s->setpoint, law->origin, PFDEEPO_N);
    pfdeepo_copy(s->due, law->origin, PFDEEPO_N);
    pfdeepo_copy(s->trim, law->first_trim, PFDEEPO_SIGNALS);
    pfdeepo_settle(s, law->held);
#if PFDEEPO_FENCED
    pfdeepo_begin_at(&s->fence, s->setpoint);
#endif
    s->aimed = !PFDEEPO_CURRENT;
}

static inline void pfdeepo_init(pfdeepo_state *s)
{
    pfdeepo_clear(s, sizeof *s);
#if PFDEEPO_LOADABLE
    pfdeepo_assign(&s->law, &pfdeepo_built_in);
#endif
    pfdeepo_begin(s);
}

/* The first step returns u, which is kept as the holding command. A u that is not finite is ignored. */
static inline void pfdeepo_init_from(pfdeepo_state *s, const float *u)
{
    pfdeepo_init(s);
    s->given = pfdeepo_usable(u, PFDEEPO_M);
    for (int j = 0; s->given && j < PFDEEPO_M; j++) s->u[j] = pfdeepo_clip(u[j], pfdeepo_u_min[j], pfdeepo_u_max[j]);
}

/* Give the safe command now. No step follows, so u_slew does not apply. */
static inline void pfdeepo_stop(pfdeepo_state *s, float *u)
{
    s->running = s->commanded = 0;
    if (pfdeepo_coast(s)) pfdeepo_copy(u, s->u, PFDEEPO_M);
}

static inline void pfdeepo_step(pfdeepo_state *s, const float *x, const float *setpoint, float *u)
{
    if (setpoint) pfdeepo_aim(s, setpoint);
    if ((pfdeepo_usable(x, PFDEEPO_N) && pfdeepo_answer(s, x)) || pfdeepo_coast(s))
        pfdeepo_copy(u, s->u, PFDEEPO_M);
}
