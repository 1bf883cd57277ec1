/* ---- Noticing an oscillation in the commands ---- */

/* Cuts a signal into swings, from one turning point to the next. */
typedef struct {
    float start[PFDEEPO_M], end[PFDEEPO_M], last[PFDEEPO_M], size, jerk, past_size[2];
    long length, since, run, run_length, past_length[2]; /* the older of the past two first */
    int begun;
} pfdeepo_swings;

/* Counts the times that a command has gone straight from one limit to the other. */
typedef struct {
    long stay, away, flips, total, length;
    int side;
} pfdeepo_rails;

typedef struct {
    pfdeepo_swings swings, motion;
    pfdeepo_rails rails;
    long blocks, hurry; /* blocks in quick succession, and the periods left for the next to be one of them */
    int blocked;
    float travel[PFDEEPO_M]; /* of the reference, as a command */
} pfdeepo_monitor;

/* A count that cannot overflow, however long the robot runs. */
static inline long pfdeepo_count(long count) { return count < 100000000L ? count : 100000000L; }

static inline float pfdeepo_distance(const float *a, const float *b)
{
    float sum = 0;
    PFDEEPO_UNROLL
    for (int j = 0; j < PFDEEPO_M; j++) sum += (a[j] - b[j]) * (a[j] - b[j]);
    return pfdeepo_sqrt(sum);
}

static inline long pfdeepo_swing_length(const pfdeepo_swings *w)
{
    return w->length > w->past_length[1] ? w->length : w->past_length[1];
}

/* Count the swing that has just ended, if it repeats the one a cycle earlier. */
static inline void pfdeepo_judge(pfdeepo_swings *w, float least)
{
    const long length = w->length, last = w->past_length[1];
    const float earlier = (float)w->past_length[0];
    const int regular = pfdeepo_abs((float)length - earlier) <= 1 + PFDEEPO_SWING_JITTER * earlier;
    const int even = length <= 2 * last + 1 && last <= 2 * length + 1; /* a kick and its decay are not */
    if (w->size <= least || w->jerk > w->size * (PFDEEPO_SWING_JITTER + 2 / (float)(length ? length : 1))) {
        w->run = 0;
    } else if (w->run < 2 || !(regular && even && w->size >= PFDEEPO_SWING_DECAY * w->past_size[0])) {
        w->run = w->run ? 2 : 1;
        w->run_length = length + (w->run == 2 ? last : 0);
    } else {
        w->run = pfdeepo_count(w->run + 1);
        w->run_length = pfdeepo_count(w->run_length + length);
    }
    w->past_size[0] = w->past_size[1];
    w->past_size[1] = w->size;
    w->past_length[0] = last;
    w->past_length[1] = length;
}

/* Take the next point, and tell whether swings of more than `least` have gone on for too long. */
static inline int pfdeepo_swing(pfdeepo_swings *w, const float *point, float least)
{
    const float jerk = pfdeepo_distance(point, w->last), size = pfdeepo_distance(point, w->start);
    const float back = pfdeepo_distance(point, w->end);
    pfdeepo_copy(w->last, point, PFDEEPO_M);
    if (++w->since > 2 * w->length + PFDEEPO_SWING_SAMPLES || !w->begun) {
        pfdeepo_copy(w->start, point, PFDEEPO_M);
        w->size = 0;
        w->jerk = w->begun ? jerk : 0;
        w->length = w->run = 0;
        w->begun = 1;
    } else if (size > w->size) {
        w->size = size;
        w->jerk = pfdeepo_max(w->jerk, jerk);
        w->length = pfdeepo_count(w->length + w->since);
    } else if (back > 0.5f * w->size) {
        pfdeepo_judge(w, least);
        pfdeepo_copy(w->start, w->end, PFDEEPO_M);
        pfdeepo_copy(w->end, point, PFDEEPO_M);
        w->size = back;
        w->jerk = jerk;
        w->length = w->since;
        w->since = 0;
        return w->run >= PFDEEPO_SWINGS && w->run_length >= PFDEEPO_SWING_SAMPLES;
    } else {
        w->jerk = pfdeepo_max(w->jerk, jerk);
        return 0;
    }
    pfdeepo_copy(w->end, point, PFDEEPO_M);
    w->since = 0;
    return 0;
}

/* Take the sign of the saturation, and tell whether it has flipped too often. */
static inline int pfdeepo_flips(pfdeepo_rails *r, int side)
{
    if (!side) {
        r->away = pfdeepo_count(r->away + 1);
        return 0;
    }
    if (side != r->side || (r->away > r->stay && r->away > PFDEEPO_STAY)) {
        const int straight = side != r->side && r->stay && (r->away <= 2 * r->stay || r->away <= PFDEEPO_STAY);
        r->total = straight ? pfdeepo_count(r->total + r->stay) : 0;
        r->flips = straight ? pfdeepo_count(r->flips + 1) : 0;
        r->side = side;
        r->length = r->stay + r->away;
        r->stay = 0;
    }
    r->stay = pfdeepo_count(r->stay + 1);
    r->away = 0;
    return r->flips >= PFDEEPO_FLIPS && r->total >= PFDEEPO_FLIPS * PFDEEPO_STAY;
}

#if PFDEEPO_GOVERNED
/* An unstable law trips a block with each swing, faster than a robot can settle after a contact. */
static inline int pfdeepo_hammers(pfdeepo_monitor *m, int blocked)
{
    const int begins = blocked && !m->blocked;
    m->blocked = blocked;
    m->hurry -= m->hurry > 0;
    if (begins) m->blocks = m->hurry ? pfdeepo_count(m->blocks + 1) : 1, m->hurry = PFDEEPO_SETTLING;
    return begins && m->blocks >= PFDEEPO_SWINGS;
}
#endif

/* Take the law's own command, what the limits cut off, and how far the reference has `moved`
 * if it is in motion. That moves in steps of `interval` periods. */
static inline int pfdeepo_oscillates(const pfdeepo_law *law, pfdeepo_monitor *m, const float *v, const float *excess,
                                     const float *moved, float interval)
{
    float point[PFDEEPO_M], least = law->swing_floor, worst = 0;
    long cycle = PFDEEPO_SLOWEST;
    if (moved) { /* the command may swing with the setpoint, and with each of its steps */
        pfdeepo_apply(law->gain, moved, PFDEEPO_N, point);
        for (int j = 0; j < PFDEEPO_M; j++) m->travel[j] += point[j];
        pfdeepo_swing(&m->motion, m->travel, 0);
        if (pfdeepo_swing_length(&m->motion) < cycle) cycle = pfdeepo_swing_length(&m->motion);
        least += interval * pfdeepo_sqrt(pfdeepo_dot(point, point, PFDEEPO_M));
    }
    for (int j = 0; j < PFDEEPO_M; j++) {
        point[j] = law->unit[j] * v[j];
        if (pfdeepo_abs(law->unit[j] * excess[j]) > pfdeepo_abs(worst)) worst = law->unit[j] * excess[j];
    }
    const int flips = pfdeepo_flips(&m->rails, (worst > 0) - (worst < 0)) && 2 * m->rails.length < cycle;
    return (pfdeepo_swing(&m->swings, point, least) && 2 * pfdeepo_swing_length(&m->swings) < cycle) || flips;
}
