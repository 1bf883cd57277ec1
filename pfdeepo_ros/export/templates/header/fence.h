/* ---- The state limits (the fence), and whether a state beyond them is running away ---- */

/* Counts consecutive time windows in which the peak error does not come back. */
typedef struct {
    long count, outside, escapes, stretches;
    float peak, last_peak, last_growth;
} pfdeepo_trend;

typedef struct {
    float low[PFDEEPO_N], high[PFDEEPO_N];
    pfdeepo_trend trends[PFDEEPO_TRENDS];
    int widened, outside;
} pfdeepo_fence;

/* If the robot starts outside the limits, widen them until it has come inside. */
static inline void pfdeepo_begin_at(pfdeepo_fence *f, const float *x)
{
    f->widened = !pfdeepo_within(x, pfdeepo_x_min, pfdeepo_x_max);
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float low = pfdeepo_x_min[i], high = pfdeepo_x_max[i];
        const float room = PFDEEPO_START_ROOM * (pfdeepo_is_bounded[i] ? high - low : pfdeepo_abs(x[i]) + 1);
        f->low[i] = f->widened && x[i] - room < low ? x[i] - room : low;
        f->high[i] = f->widened && x[i] + room > high ? x[i] + room : high;
    }
}

static inline int pfdeepo_escapes(pfdeepo_trend *t, float reach, long length, int patient)
{
    t->outside += reach > 1;
    t->peak = pfdeepo_max(t->peak, reach);
    if (++t->count == length) {
        const float growth = t->stretches ? t->peak - t->last_peak : 0;
        const int slowing = 0 < growth && growth < PFDEEPO_SLOWING * t->last_growth;
        /* In a short window only a growing error counts. In a long one, so does staying outside. */
        const int failing = t->stretches && growth > (patient ? -PFDEEPO_RETURNING * t->peak : 0);
        t->escapes = failing && !slowing && 3 * t->outside > length ? t->escapes + 1 : 0;
        t->last_peak = t->peak;
        t->last_growth = growth;
        t->peak = 0;
        t->count = t->outside = 0;
        t->stretches = 1;
    }
    return t->escapes >= PFDEEPO_ESCAPES && (patient || t->last_peak > PFDEEPO_FLIGHT);
}

/* Tell whether the state breaches the fence or, once it has, is running away. */
static inline int pfdeepo_look(pfdeepo_fence *f, const float *state, const float *setpoint, int breached)
{
    float x[PFDEEPO_N], low[PFDEEPO_N], high[PFDEEPO_N], reach = 0;
    int runs = 0;
    for (int i = 0; i < PFDEEPO_N; i++)
        x[i] = PFDEEPO_WRAPS && pfdeepo_is_angle[i] ? setpoint[i] + pfdeepo_wrap(state[i] - setpoint[i]) : state[i];
    if (f->widened && pfdeepo_within(x, pfdeepo_x_min, pfdeepo_x_max)) pfdeepo_begin_at(f, setpoint);
    for (int i = 0; i < PFDEEPO_N; i++) { /* it gives way to a legal reference */
        low[i] = pfdeepo_rooms[0][i] < 0 ? f->low[i] : pfdeepo_min(f->low[i], setpoint[i] - pfdeepo_rooms[0][i]);
        high[i] = pfdeepo_rooms[1][i] < 0 ? f->high[i] : pfdeepo_max(f->high[i], setpoint[i] + pfdeepo_rooms[1][i]);
    }
    f->outside = !pfdeepo_within(x, low, high);
    if (!breached) return f->outside;
    for (int i = 0; i < PFDEEPO_N; i++) {
        const float room = x[i] > setpoint[i] ? high[i] - setpoint[i] : setpoint[i] - low[i];
        reach = pfdeepo_max(reach, pfdeepo_abs(x[i] - setpoint[i]) / pfdeepo_max(room, 1e-20f));
    }
    for (int k = 0; k < PFDEEPO_TRENDS; k++)
        runs |= pfdeepo_escapes(&f->trends[k], reach, pfdeepo_stretches[k], k == PFDEEPO_TRENDS - 1);
    return runs;
}
