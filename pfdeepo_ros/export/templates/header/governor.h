/* ---- The reference governor: any setpoint in, and a smooth one out that the robot can follow ---- */

typedef struct {
    pfdeepo_track track;
    pfdeepo_motion now, aim; /* the reference, and what it is to be */
    float stop;              /* while it yields to the robot: where that began */
    int locked, halted, beyond, slowed, yields, spent;
} pfdeepo_axis;

typedef struct {
    pfdeepo_axis joints[PFDEEPO_M];
    float age, still, interval; /* periods since the last sample and the last motion, and between samples */
    float patience;             /* periods for which it waits for a setpoint that is due */
    int samples, streaming, held;
} pfdeepo_governor;

/* Joint j's measured position, in the same turn as its reference. */
static inline float pfdeepo_measured(const pfdeepo_governor *g, const float *x, int j)
{
    const int i = pfdeepo_controls[j];
    return PFDEEPO_WRAPS && pfdeepo_is_angle[i] ? g->joints[j].now.q + pfdeepo_wrap(x[i] - g->joints[j].now.q) : x[i];
}

/* Begin at rest, where the robot is. */
static inline void pfdeepo_start(pfdeepo_governor *g, const float *x)
{
    const float patience = g->patience;
    pfdeepo_clear(g, sizeof *g);
    g->age = g->still = 1e9f, g->interval = 1, g->patience = patience;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_axis *k = &g->joints[j];
        k->now.q = k->aim.q = k->track.sample = x[pfdeepo_controls[j]];
        k->locked = k->halted = 1;
    }
}

/* The speed, up to `most`, from which this acceleration stops within the distance. */
static inline float pfdeepo_stopping(float distance, float acceleration, float most, float dt)
{
    const float square = 2 * acceleration * distance;
    if (!(distance > 0)) return 0;
    return pfdeepo_min(square < most * most ? pfdeepo_sqrt(square) : most, distance / dt);
}

/* The setpoint or, beyond the limits, a place short of them. */
static inline float pfdeepo_legal(pfdeepo_axis *k, int j, float position)
{
    const float low = pfdeepo_low[j], high = pfdeepo_high[j], margin = PFDEEPO_STOP_SHORT * pfdeepo_tolerance[j];
    if (PFDEEPO_WRAPS && pfdeepo_is_angle[pfdeepo_controls[j]]) { /* it goes the short way round */
        const float near = k->track.sample + pfdeepo_wrap(position - k->track.sample), turns = position - near;
        if (low < -1e9f && high > 1e9f && pfdeepo_abs(turns) > 1)
            k->track.sample += turns, k->now.q += turns, k->aim.q += turns, k->stop += turns;
        else if (pfdeepo_abs(turns) > 1 && low <= near && near <= high)
            position = near;
    }
    k->beyond = position < low || position > high;
    return k->beyond ? pfdeepo_clip(position, pfdeepo_min(k->now.q, low + margin), pfdeepo_max(k->now.q, high - margin)) : position;
}

static inline void pfdeepo_hear(pfdeepo_governor *g, const float *setpoint, float dt)
{
    const float age = g->age;
    g->samples = age > PFDEEPO_STREAM ? 1 : g->samples + (g->samples < PFDEEPO_STREAM_CHANGES);
    g->streaming = g->samples > 1;
    g->interval = g->streaming ? pfdeepo_max(age, PFDEEPO_INTERVAL_FADING * g->interval) : 1;
    g->age = 0;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_axis *k = &g->joints[j];
        const float position = pfdeepo_legal(k, j, setpoint[pfdeepo_controls[j]]);
        const float given = k->beyond || pfdeepo_rate_of[j] < 0 ? 0 : setpoint[pfdeepo_rate_of[j]];
        const float v = pfdeepo_clip(given, -PFDEEPO_FASTEST, PFDEEPO_FASTEST), gap = (g->interval - 1) / PFDEEPO_RATE;
        if (!g->streaming)
            pfdeepo_stand(&k->track, position, v);
        else if (pfdeepo_take(&k->track, j, position, v, dt, age / PFDEEPO_RATE, gap, g->samples == PFDEEPO_STREAM_CHANGES))
            k->locked = 0;
    }
}

/* Aim at the track or, if the stream has halted, at its last sample. */
static inline void pfdeepo_steer(pfdeepo_axis *k, int halted)
{
    const pfdeepo_motion *estimate = &k->track.estimate, *withheld = &k->track.withheld;
    pfdeepo_motion aim = {k->track.sample, 0, 0};
    if (!halted) aim.q += estimate->q + withheld->q, aim.v = estimate->v + withheld->v, aim.a = estimate->a + withheld->a;
    if (halted || k->halted)
        k->locked &= !(pfdeepo_differs(aim.q, k->aim.q) || pfdeepo_differs(aim.v, k->aim.v) || pfdeepo_differs(aim.a, k->aim.a));
    k->aim = aim, k->halted = halted;
}

/* Tell a setpoint that was held up on its way from one that had stopped. */
static inline void pfdeepo_explain(pfdeepo_governor *g, const float *setpoint, float late)
{
    float went_on = 0;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const pfdeepo_track *t = &g->joints[j].track;
        const float step = pfdeepo_minus(setpoint[pfdeepo_controls[j]], t->sample, pfdeepo_controls[j]);
        went_on += t->estimate.q * (2 * step - t->estimate.q) / (pfdeepo_tolerance[j] * pfdeepo_tolerance[j]);
    }
    if (went_on > PFDEEPO_STALL * PFDEEPO_STALL)
        g->patience = pfdeepo_max(g->patience, pfdeepo_min(PFDEEPO_WAITS_FOR * late, PFDEEPO_MOST_PATIENCE));
    else if (went_on < 0 && late > g->patience)
        for (int j = 0; j < PFDEEPO_M; j++) pfdeepo_stand(&g->joints[j].track, g->joints[j].track.sample, 0);
}

/* Bring the tracks up to now. An overdue stream has stopped, whatever its velocity says. */
static inline void pfdeepo_listen(pfdeepo_governor *g, const float *setpoint, int fresh, float dt)
{
    const float late = g->age - g->interval;
    for (int j = 0; g->streaming && j < PFDEEPO_M; j++) pfdeepo_extrapolate(&g->joints[j].track, dt);
    if (fresh && g->streaming && late > 0.5f) pfdeepo_explain(g, setpoint, late);
    if (fresh) pfdeepo_hear(g, setpoint, dt);
    g->streaming &= g->age <= PFDEEPO_STREAM;
    g->patience = g->patience > PFDEEPO_FINEST ? g->patience * (1 - dt / PFDEEPO_PATIENCE_MEMORY) : 0;
    for (int j = 0; j < PFDEEPO_M; j++) {
        if (g->streaming) pfdeepo_fade(&g->joints[j].track, dt);
        pfdeepo_steer(&g->joints[j], !(g->streaming && (fresh || late < g->patience - 0.5f)));
    }
}

/* How far the aim is ahead, if the joint were to go on at the aim's velocity. */
static inline float pfdeepo_gap(const pfdeepo_axis *k, float dt) { return k->aim.q - k->now.q - k->aim.v * dt; }

/* Go on by a period. `closing` and `haste` are a velocity and an acceleration per gap. */
static inline void pfdeepo_follow(pfdeepo_axis *k, int j, float dt, float closing, float haste)
{
    const pfdeepo_motion now = k->now, aim = k->aim;
    const float margin = PFDEEPO_STOP_SHORT * pfdeepo_tolerance[j], firm = pfdeepo_braking[j] * dt;
    float low = pfdeepo_low[j] + margin, high = pfdeepo_high[j] - margin;
    if (pfdeepo_abs(aim.v) <= PFDEEPO_NEGLIGIBLE * pfdeepo_approach[j]) /* a goal right at a limit is reached last */
        low = pfdeepo_min(low, k->track.sample), high = pfdeepo_max(high, k->track.sample);
    const float slowest = -pfdeepo_stopping(now.q - low, pfdeepo_braking[j], pfdeepo_speed[j], dt);
    const float fastest = pfdeepo_stopping(high - now.q, pfdeepo_braking[j], pfdeepo_speed[j], dt);
    k->slowed = pfdeepo_abs(aim.v) > pfdeepo_speed[j];
    if (k->locked && slowest <= aim.v && aim.v <= fastest) {
        k->now = aim;
        return;
    }
    const float gap = pfdeepo_gap(k, dt), exact = aim.v + closing * gap;
    const float coasting = now.v + aim.a * dt, gentle = haste * pfdeepo_abs(gap) * dt;
    const float matching = pfdeepo_clip(aim.v, coasting - firm, coasting + firm), braking = pfdeepo_clip(0, now.v - firm, now.v + firm);
    float v = exact;
    if (pfdeepo_abs(gap) > pfdeepo_tolerance[j]) /* it waits for a setpoint that is coming its way */
        v = gap > 0 ? pfdeepo_max(v, pfdeepo_min(now.v, 0)) : pfdeepo_min(v, pfdeepo_max(now.v, 0));
    v = pfdeepo_clip(v, pfdeepo_min(coasting - gentle, pfdeepo_min(matching, braking)),
                     pfdeepo_max(coasting + gentle, pfdeepo_max(matching, braking)));
    v = pfdeepo_clip(v, slowest, fastest);
    k->locked = pfdeepo_abs(v - exact) <= PFDEEPO_NEGLIGIBLE * firm && pfdeepo_abs(gap) <= firm * dt;
    k->locked &= closing * dt > 1 - PFDEEPO_NEGLIGIBLE;
    k->now.q = k->locked ? aim.q : now.q + v * dt;
    k->now.v = v, k->now.a = (v - now.v) / dt;
}

/* Close all gaps along a straight line, at the pace that every joint can keep up. */
static inline void pfdeepo_close_in(pfdeepo_governor *g, float dt)
{
    float closing = 1 / dt, haste = closing * closing;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float gap = g->joints[j].locked ? 0 : pfdeepo_abs(pfdeepo_gap(&g->joints[j], dt));
        if (gap < PFDEEPO_FINEST) continue;
        closing = pfdeepo_min(closing, pfdeepo_stopping(gap, pfdeepo_acceleration[j], pfdeepo_approach[j], dt) / gap);
        haste = pfdeepo_min(haste, pfdeepo_acceleration[j] / gap);
    }
    for (int j = 0; j < PFDEEPO_M; j++) pfdeepo_follow(&g->joints[j], j, dt, closing, haste);
}

/* Stand at once, and from there on go along with the robot for a short way. */
static inline void pfdeepo_stop_at(pfdeepo_axis *k, float position)
{
    k->now.q = k->stop = position, k->now.v = k->now.a = 0;
    k->yields = 1, k->locked = 0;
}

/* Brake, and then yield to the robot until there is no more to give. */
static inline void pfdeepo_give_way(pfdeepo_axis *k, int j, float dt, float measured)
{
    const float firm = pfdeepo_braking[j] * dt, give = PFDEEPO_GIVE * pfdeepo_tolerance[j];
    k->spent = k->locked = 0;
    if (k->yields) {
        const float q = k->now.q + (measured - k->now.q) * dt / (dt + PFDEEPO_YIELDING);
        k->now.q = pfdeepo_clip(q, k->stop - give, k->stop + give);
        k->spent = pfdeepo_abs(q - k->stop) >= give;
    } else if (pfdeepo_abs(k->now.v) < firm) {
        pfdeepo_stop_at(k, k->now.q);
    } else {
        k->now.a = k->now.v > 0 ? -pfdeepo_braking[j] : pfdeepo_braking[j];
        k->now.v += k->now.a * dt;
        k->now.q += k->now.v * dt;
    }
}

/* Approach the setpoint again. */
static inline void pfdeepo_let_go(pfdeepo_governor *g)
{
    g->held = 0;
    for (int j = 0; j < PFDEEPO_M; j++) g->joints[j].yields = g->joints[j].spent = 0;
}

/* Bring the reference up to the state x. The setpoint is `fresh` if it has changed. */
static inline void pfdeepo_govern(pfdeepo_governor *g, const float *x, const float *setpoint, int fresh, float periods)
{
    const float dt = periods / PFDEEPO_RATE;
    g->age += periods, g->still += periods;
    if (!(fresh || g->streaming || g->held || g->still <= PFDEEPO_STREAM + periods)) return;
    pfdeepo_listen(g, setpoint, fresh, dt);
    if (!g->held) pfdeepo_close_in(g, dt);
    for (int j = 0; j < PFDEEPO_M; j++) {
        if (g->held) pfdeepo_give_way(&g->joints[j], j, dt, pfdeepo_measured(g, x, j));
        if (fresh || !g->joints[j].locked) g->still = 0;
    }
}
