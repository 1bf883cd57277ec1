/* ---- With joints: the robot is due at the governor's reference ---- */

/* Joints beyond the bits of a long share its last one. */
static inline unsigned long pfdeepo_bit(int j) { return 1UL << (j < 31 ? j : 31); }

static inline unsigned long pfdeepo_blocked(const pfdeepo_state *s)
{
    unsigned long joints = 0;
    for (int j = 0; j < PFDEEPO_M; j++) joints |= s->contact.joints[j].sign ? pfdeepo_bit(j) : 0;
    return joints;
}

static inline unsigned long pfdeepo_limited(const pfdeepo_state *s)
{
    unsigned long joints = 0;
    for (int j = 0; j < PFDEEPO_M; j++)
        joints |= s->governor.joints[j].beyond || s->governor.joints[j].slowed ? pfdeepo_bit(j) : 0;
    return joints;
}

/* The windows of the law and the load model in force, or null if nothing tells what to expect. */
static inline pfdeepo_window pfdeepo_expected(const pfdeepo_state *s)
{
    const pfdeepo_law *law = PFDEEPO_LAW(s);
    const int regime = s->status < PFDEEPO_OUT_OF_BOUNDS ? s->status : PFDEEPO_OUT_OF_BOUNDS;
    return law->has_windows[regime] ? law->windows[regime] : 0;
}

/* Whether the bias follows friction and a payload. A robot that may press would mistake its work for them. */
static inline int pfdeepo_drifts(const pfdeepo_state *s)
{
    return pfdeepo_on_load(s) && pfdeepo_expected(s) && pfdeepo_integrates(s);
}

#define pfdeepo_is_calm(s) 0
#define pfdeepo_note_calm(s, error) ((void)0)
#define pfdeepo_prepare_calm(s, v, step) ((void)(v))

/* Let a blocked robot try again. */
static inline void pfdeepo_release(pfdeepo_state *s)
{
    for (int j = 0; j < PFDEEPO_M; j++) s->contact.joints[j].sign = 0, s->relief[j] = 0;
    pfdeepo_let_go(&s->governor);
}

/* The feedforward where the reference is, in its motion or at rest there. */
static inline void pfdeepo_feed(pfdeepo_state *s, int moving, float *path)
{
    pfdeepo_clear(path, PFDEEPO_SIGNALS * sizeof *path);
#if PFDEEPO_LOAD
    float v[PFDEEPO_M], a[PFDEEPO_M];
    pfdeepo_parts unused;
    if (!pfdeepo_on_load(s)) return;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const pfdeepo_motion *now = &s->governor.joints[j].now;
        v[j] = moving ? now->v : 0, a[j] = moving ? now->a : 0;
    }
    pfdeepo_add_load(s, v, a, path, moving == s->moving ? &s->contact.drift.parts : &unused);
#else
    (void)s, (void)moving;
#endif
}

/* Accept any finite setpoint. States that belong to no joint stay within their limits. */
static inline void pfdeepo_aim(pfdeepo_state *s, const float *r)
{
    if (!pfdeepo_usable(r, PFDEEPO_N)) return;
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float inside = pfdeepo_clip(r[i], pfdeepo_x_min[i], pfdeepo_x_max[i]);
        const float value = pfdeepo_is_governed[i] ? r[i] : inside;
        s->fresh |= pfdeepo_differs(value, s->setpoint[i]);
        s->setpoint[i] = value;
        if (!s->governing) s->due[i] = inside;
    }
    s->aimed = 1;
}

/* Go back to the bias from before the contact, and keep up only a light push. */
static inline void pfdeepo_relieve(pfdeepo_state *s, pfdeepo_window windows, int begins)
{
    for (int j = 0; j < PFDEEPO_M; j++) {
        const pfdeepo_sense *k = &s->contact.joints[j];
        if (begins && pfdeepo_integrates(s)) s->trim[j] = k->usual;
        s->relief[j] = (float)k->sign * windows[j][PFDEEPO_PUSH] + (pfdeepo_integrates(s) ? 0 : k->usual - s->trim[j]);
        if (!s->governor.held) s->relief[j] = 0;
    }
}

/* Bring the reference up to the state x, and say what becomes of the history. */
static inline int pfdeepo_lead_on(pfdeepo_state *s, const float *x, long periods, int restarts)
{
    pfdeepo_governor *g = &s->governor;
    const pfdeepo_window windows = pfdeepo_expected(s);
    const int was_held = g->held;
    int touches = 0, yields;
    if (restarts) {
        pfdeepo_release(s);
        pfdeepo_start(g, x);
        s->governing = 1, s->fresh = 0;
        for (int j = 0; j < PFDEEPO_M; j++) s->fresh |= pfdeepo_differs(g->joints[j].now.q, s->setpoint[pfdeepo_controls[j]]);
    } else if (windows && pfdeepo_touches(&s->contact, g, windows, x, (float)periods)) {
        pfdeepo_relieve(s, windows, !was_held);
        touches = 1;
    }
    pfdeepo_govern(g, x, s->setpoint, s->fresh, (float)periods + s->late);
    pfdeepo_copy(s->due, s->setpoint, PFDEEPO_N);
    s->moving = g->still <= PFDEEPO_STREAM, yields = g->held;
    for (int j = 0; j < PFDEEPO_M; j++) {
        s->due[pfdeepo_controls[j]] = g->joints[j].now.q;
        if (pfdeepo_rate_of[j] >= 0) s->due[pfdeepo_rate_of[j]] = g->joints[j].now.v;
        yields &= g->joints[j].yields;
    }
    /* A reference that yields has no velocity, so it counts as a series of steps. */
    return touches ? PFDEEPO_FORGETS : yields ? PFDEEPO_STEPS : PFDEEPO_MOVES;
}
