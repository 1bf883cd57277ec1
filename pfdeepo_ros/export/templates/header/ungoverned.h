/* ---- Without joints: the robot is due at the setpoint itself ---- */

static inline unsigned long pfdeepo_blocked(const pfdeepo_state *s) { return (void)s, 0; }

static inline unsigned long pfdeepo_limited(const pfdeepo_state *s) { return (void)s, 0; }

/* Within the sensors' noise, which a stiff law would only pass on, the initial law holds the machine. */
static inline int pfdeepo_is_calm(const pfdeepo_state *s) { return s->calm >= PFDEEPO_CALM; }

static inline void pfdeepo_note_calm(pfdeepo_state *s, const float *error)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    const int rests = PFDEEPO_FIRST_INTEGRAL && !s->moving && pfdeepo_on_learned(s) && law->integrates;
    int within = rests;
    for (int j = 0; rests && j < PFDEEPO_CALM_STATES; j++) {
        const float e = error[pfdeepo_calm_states[j]], noise = law->deadband[pfdeepo_calm_states[j]];
        s->mean[j] += (e - s->mean[j]) / PFDEEPO_FEW_SAMPLES;
        s->rough[j] += (pfdeepo_abs(e - s->last[j]) - s->rough[j]) / PFDEEPO_FEW_SAMPLES;
        s->last[j] = e;
        within &= pfdeepo_abs(s->mean[j]) < noise && s->rough[j] > PFDEEPO_CALM_NOISE * noise;
    }
    s->calm = within ? s->calm + (s->calm < PFDEEPO_CALM) : 0;
}

/* Take the learned law's feedback and its integral's step, to carry on from their mean. */
static inline void pfdeepo_prepare_calm(pfdeepo_state *s, const float *v, const float *step)
{
    for (int j = 0; s->calm && !pfdeepo_is_calm(s) && j < PFDEEPO_M; j++) {
        const float lacking = v[j] - pfdeepo_dot(pfdeepo_first_gain[j], s->memory + PFDEEPO_M, PFDEEPO_N);
        s->offset[j] += (lacking - s->offset[j]) / (float)s->calm - step[j];
    }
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
        for (int j = 0; j < PFDEEPO_M; j++) path[j] += pfdeepo_dot(PFDEEPO_LAW(s)->hold[j], way, PFDEEPO_N);
    }
#endif
#if PFDEEPO_LOAD
    if (pfdeepo_on_load(s)) {
        float v[PFDEEPO_M] = {0}, a[PFDEEPO_M] = {0};
        pfdeepo_parts parts;
        if (moving) pfdeepo_derivatives(PFDEEPO_LAW(s), &s->reference, s->setpoint, v, a);
        pfdeepo_add_load(s, v, a, path, &parts);
    }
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
    pfdeepo_copy(s->due, r, PFDEEPO_N);
    if (!s->moving) pfdeepo_review(s);
}

/* Count a period, which may end a motion. */
static inline void pfdeepo_tick(pfdeepo_state *s)
{
    if (!s->changes || ++s->standing <= PFDEEPO_STREAM) return;
#if PFDEEPO_FILTERS
    if (s->planned) {
        pfdeepo_feed(s, 0, s->path);
        pfdeepo_carry(s, s->path, PFDEEPO_LAW(s)->trims);
    }
#endif
    s->changes = s->moving = s->planned = 0;
}

/* Bring the reference up to the state x, and say what becomes of the history. */
static inline int pfdeepo_lead_on(pfdeepo_state *s, const float *x, long periods, int restarts)
{
    float stepped[PFDEEPO_N];
    (void)x, (void)restarts;
    pfdeepo_tick(s);
    if (!s->moving) return PFDEEPO_STEPS;
    for (int i = 0; i < PFDEEPO_N; i++) stepped[i] = pfdeepo_minus(s->due[i], s->answered[i], i);
    pfdeepo_advance(&s->reference, s->due, stepped, s->fresh, periods);
    return !s->planned && (PFDEEPO_CARRIES || !pfdeepo_on_learned(s)) ? PFDEEPO_MOVES : PFDEEPO_STEPS;
}
