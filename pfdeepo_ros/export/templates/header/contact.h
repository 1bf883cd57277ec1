/* ---- Noticing from the commands that the robot is held back. No certified safety function. ---- */

/* The columns of the law's windows: which departures from the load model's command are normal. */
enum { PFDEEPO_LIMIT, PFDEEPO_PER_SPEED, PFDEEPO_DRIFT, PFDEEPO_LIGHTER, PFDEEPO_HEAVIER, PFDEEPO_PUSH, PFDEEPO_CLEAR };

typedef struct {
    float felt, mean;          /* the departure now, and without any ringing */
    float recent, usual;       /* the second a little way back, and from before any contact */
    float load, jolt;          /* the feedforward of a moment ago, and the peak of its recent changes */
    float recent_jolt, usual_jolt; /* that peak when the two were noted, which are no more certain */
    float place, lowest;       /* where `recent` was noted, and how far back a blocked joint has been */
    int sign;                  /* the direction in which a blocked joint was pushing */
} pfdeepo_sense;

typedef struct {
    pfdeepo_sense joints[PFDEEPO_M];
    pfdeepo_drift drift;
    float clock; /* in periods */
    int retries, placed, loaded;
} pfdeepo_contact;

typedef const float (*pfdeepo_window)[PFDEEPO_CLEAR + 1];

/* Take this departure as the usual one. */
static inline void pfdeepo_get_used_to(pfdeepo_contact *c, const float *departure)
{
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_sense *k = &c->joints[j];
        k->felt = k->mean = k->recent = k->usual = departure[j], k->jolt = k->recent_jolt = k->usual_jolt = 0;
    }
    pfdeepo_forget(&c->drift);
    c->clock = 0, c->retries = c->placed = c->loaded = 0;
}

/* Take the departure of each command, and the load model's share in it. */
static inline void pfdeepo_feel(pfdeepo_contact *c, const float *departure, const float *load)
{
    const float dt = 1 / PFDEEPO_RATE;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_sense *k = &c->joints[j];
        const float change = c->loaded ? load[j] - k->load : 0;
        k->felt += dt / (dt + PFDEEPO_CONTACT_FILTER) * (departure[j] - k->felt);
        k->mean += dt / (dt + PFDEEPO_JOLT_MEMORY) * (k->felt - k->mean);
        k->load = load[j] - PFDEEPO_JOLT / (dt + PFDEEPO_JOLT) * change;
        k->jolt = pfdeepo_max(pfdeepo_abs(change), PFDEEPO_JOLT_MEMORY / (dt + PFDEEPO_JOLT_MEMORY) * k->jolt);
    }
    c->loaded = 1;
}

/* By how much a departure is beyond its window. */
static inline float pfdeepo_excess(const pfdeepo_sense *k, const float *window, float speed, float payload)
{
    const float lighter = window[PFDEEPO_LIGHTER] * payload, heavier = window[PFDEEPO_HEAVIER] * payload;
    const float low = pfdeepo_min(lighter, heavier), high = pfdeepo_max(lighter, heavier);
    const float drift = window[PFDEEPO_DRIFT], centre = pfdeepo_clip(k->usual - pfdeepo_clip(k->usual, low, high), -drift, drift);
    const float limit = window[PFDEEPO_LIMIT] + window[PFDEEPO_PER_SPEED] * pfdeepo_abs(speed) + pfdeepo_max(k->jolt, k->usual_jolt);
    return k->felt - pfdeepo_clip(k->felt, centre + low - limit, centre + high + limit);
}

/* Note the departure once the robot has moved on, or has rested at its setpoint. */
static inline void pfdeepo_get_on(pfdeepo_contact *c, const pfdeepo_governor *g, pfdeepo_window w, const float *q, float periods)
{
    int moved = 0, rests = g->still > PFDEEPO_STREAM;
    for (int j = 0; j < PFDEEPO_M; j++) {
        if (!c->placed) c->joints[j].place = q[j];
        const float way = pfdeepo_abs(pfdeepo_minus(q[j], c->joints[j].place, pfdeepo_controls[j]));
        moved |= way > PFDEEPO_CONTACT_TOLERANCES * pfdeepo_tolerance[j] && w[j][PFDEEPO_PER_SPEED] < PFDEEPO_SERVO_LAG;
        rests &= pfdeepo_abs(q[j] - g->joints[j].now.q) <= w[j][PFDEEPO_CLEAR];
    }
    c->placed = 1;
    c->clock = rests ? c->clock + periods : 0;
    if (!moved && c->clock < PFDEEPO_SETTLING) return;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_sense *k = &c->joints[j];
        k->usual = k->recent, k->recent = k->mean, k->place = q[j];
        k->usual_jolt = k->recent_jolt, k->recent_jolt = k->jolt;
    }
    pfdeepo_recall(&c->drift.usual, &c->drift.recent);
    pfdeepo_recall(&c->drift.recent, &c->drift.now);
    c->clock = 0, c->retries = 0;
}

/* Free each joint that moves on, or whose setpoint has come back. Tell whether there was one. */
static inline int pfdeepo_wait(pfdeepo_contact *c, pfdeepo_governor *g, pfdeepo_window w, const float *q, const float *excess, float periods)
{
    int freed = 0, left = 0, sags = 0, pressed = 0;
    c->clock += periods;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_sense *k = &c->joints[j];
        pressed |= pfdeepo_differs(excess[j], 0);
        if (!k->sign) continue;
        /* Coming back up to the reference, as under a heavy load, is no sign of freedom. */
        const float sign = (float)k->sign, base = sign * pfdeepo_max(sign * q[j], sign * g->joints[j].now.q);
        if (c->clock < PFDEEPO_SETTLING || sign * pfdeepo_minus(base, k->lowest, pfdeepo_controls[j]) < 0) k->lowest = base;
        const float progress = sign * pfdeepo_minus(q[j], k->lowest, pfdeepo_controls[j]);
        const int moves_on = progress > w[j][PFDEEPO_CLEAR] && !(pfdeepo_abs(excess[j]) > 0);
        if (moves_on || sign * (g->joints[j].track.sample - q[j]) < 0) k->sign = 0, freed = 1;
        left |= k->sign;
        sags |= g->joints[j].spent;
    }
    /* The light push may be too light, above all for a force that outlasts all yielding. */
    const float wait = sags && !c->retries ? 2 * PFDEEPO_SETTLING : PFDEEPO_RETRY * (float)(1L << c->retries);
    const int retries = c->clock >= wait && !pressed;
    c->retries += retries && c->retries < PFDEEPO_MOST_RETRIES;
    if (left && !retries) return freed;
    for (int j = 0; j < PFDEEPO_M; j++) c->joints[j].sign = 0;
    c->clock = 0;
    pfdeepo_let_go(g);
    return 1;
}

/* Block or release the governor, and tell whether that has changed which joints push. */
static inline int pfdeepo_touches(pfdeepo_contact *c, pfdeepo_governor *g, pfdeepo_window w, const float *x, float periods)
{
    float q[PFDEEPO_M], excess[PFDEEPO_M];
    int blocks = 0;
    for (int j = 0; j < PFDEEPO_M; j++) {
        pfdeepo_sense *k = &c->joints[j];
        q[j] = pfdeepo_measured(g, x, j);
        excess[j] = pfdeepo_excess(k, w[j], g->joints[j].now.v, c->drift.parts.payload[j]);
        /* Only a push towards the setpoint is ours to stop. */
        if (k->sign || excess[j] * (g->joints[j].track.sample - q[j]) <= 0) continue;
        k->sign = excess[j] > 0 ? 1 : -1, k->lowest = q[j], blocks = 1;
        pfdeepo_stop_at(&g->joints[j], q[j]);
    }
    if (blocks) {
        for (int j = 0; j < PFDEEPO_M; j++) c->joints[j].recent = c->joints[j].usual, c->joints[j].recent_jolt = c->joints[j].usual_jolt;
        pfdeepo_retract(&c->drift);
        c->clock = g->still = 0;
        return g->held = 1;
    }
    if (g->held) return pfdeepo_wait(c, g, w, q, excess, periods);
    pfdeepo_get_on(c, g, w, q, periods);
    return 0;
}
