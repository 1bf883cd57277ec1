/* ---- The bias, explained by a factor on each joint's friction and by a payload's mass ---- */

typedef struct {
    float factor[PFDEEPO_M], mass;
} pfdeepo_causes;

typedef struct {
    pfdeepo_causes now, recent, usual; /* the last two from a little way back, and from before any contact */
    pfdeepo_parts parts, followed;     /* of the reference, and of the one that the bias belongs to */
    float stuck[PFDEEPO_M];            /* what the integral has gathered against a joint that stands */
} pfdeepo_drift;

static inline void pfdeepo_forget(pfdeepo_drift *d)
{
    pfdeepo_clear(&d->now, sizeof d->now);
    pfdeepo_clear(&d->recent, sizeof d->recent);
    pfdeepo_clear(&d->usual, sizeof d->usual);
    pfdeepo_clear(d->stuck, sizeof d->stuck);
}

static inline void pfdeepo_recall(pfdeepo_causes *to, const pfdeepo_causes *from)
{
    pfdeepo_copy(to->factor, from->factor, PFDEEPO_M);
    to->mass = from->mass;
}

/* Go back to the estimates from before a contact. */
static inline void pfdeepo_retract(pfdeepo_drift *d)
{
    pfdeepo_recall(&d->now, &d->usual);
    pfdeepo_recall(&d->recent, &d->usual);
    pfdeepo_clear(d->stuck, sizeof d->stuck);
}

#if PFDEEPO_LOAD
/* Move the bias along with the reference. */
static inline void pfdeepo_drift_on(const pfdeepo_law *law, pfdeepo_drift *d, float *bias)
{
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float freed = d->stuck[j] * pfdeepo_abs(d->parts.direction[j]);
        const float carried = d->now.mass * law->per_torque * (d->parts.payload[j] - d->followed.payload[j]);
        bias[j] += d->now.factor[j] * (d->parts.friction[j] - d->followed.friction[j]) + carried - freed;
        d->stuck[j] = pfdeepo_abs(d->stuck[j]) > 1e-20f ? d->stuck[j] - freed : 0;
        d->followed.friction[j] = d->parts.friction[j], d->followed.payload[j] = d->parts.payload[j];
    }
}

/* Take the bias, which has just made this step. */
static inline void pfdeepo_explain_bias(const pfdeepo_law *law, pfdeepo_drift *d, const float *bias, const float *step)
{
    const float most = law->heaviest, *friction = d->parts.friction;
    float rest[PFDEEPO_M], payload[PFDEEPO_M], variance[PFDEEPO_M], sum = 0, weight = 0;
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float slides = pfdeepo_abs(d->parts.direction[j]);
        payload[j] = law->per_torque * d->parts.payload[j];
        d->stuck[j] = pfdeepo_clip(d->stuck[j] + step[j] * (1 - slides), -law->dry[j], law->dry[j]);
        rest[j] = law->pace * slides * (bias[j] - d->stuck[j] - d->now.factor[j] * friction[j] - d->now.mass * payload[j]);
        variance[j] = law->unexplained[j] + friction[j] * friction[j];
        const float doubt = PFDEEPO_DRIFT_DOUBT * most * payload[j], weighted = payload[j] / (variance[j] + doubt * doubt);
        sum += weighted * rest[j], weight += weighted * payload[j];
    }
    const float more = most * most * sum / (most * most * weight + 1);
    d->now.mass = pfdeepo_clip(d->now.mass + more, -most, most);
    for (int j = 0; j < PFDEEPO_M; j++) {
        const float factor = d->now.factor[j] + (rest[j] - more * payload[j]) * friction[j] / variance[j];
        d->now.factor[j] = pfdeepo_clip(factor, -PFDEEPO_DRIFT_FRICTION, PFDEEPO_DRIFT_FRICTION);
    }
}
#endif
