/* ---- One joint's stream of setpoints, as a motion with a velocity and an acceleration ---- */

typedef struct {
    float q, v, a;
} pfdeepo_motion;

/* The recent peak of a signal's third difference, scaled to the size of white noise. */
typedef struct {
    float value, first, second, peak;
} pfdeepo_roughness;

typedef struct {
    pfdeepo_roughness positions, velocities;
    float mismatch, disagreement, misfit, travel; /* of the given velocities, against the steps */
    float sample, given, residual;
    pfdeepo_motion estimate, withheld; /* the estimate's position counts from the sample */
    float rate;                        /* at which the withheld corrections fade, or 0 for at once */
    int doubts;                        /* whether the given velocities are of no use */
} pfdeepo_track;

/* About exp(-x). */
static inline float pfdeepo_decay(float x) { return 1 / (1 + x * (1 + 0.5f * x)); }

static inline float pfdeepo_roughen(pfdeepo_roughness *r, float value, float weight, float fading)
{
    const float first = value - r->value, second = first - r->first;
    r->peak = pfdeepo_max(pfdeepo_abs(second - r->second) * weight, fading * r->peak);
    r->value = value, r->first = first, r->second = second;
    return r->peak;
}

static inline void pfdeepo_stand(pfdeepo_track *t, float position, float given)
{
    const pfdeepo_motion rest = {0, 0, 0};
    t->sample = position, t->given = given;
    t->estimate = t->withheld = rest;
    t->residual = t->rate = 0;
}

static inline void pfdeepo_extrapolate(pfdeepo_track *t, float dt)
{
    t->estimate.q += (t->estimate.v + 0.5f * dt * t->estimate.a) * dt;
    t->estimate.v += dt * t->estimate.a;
}

/* Let the withheld corrections through, by three equal poles and backward Euler. */
static inline void pfdeepo_fade(pfdeepo_track *t, float dt)
{
    pfdeepo_motion *e = &t->withheld;
    const float w = t->rate, p = 1 + w * dt, v = e->v + dt * e->a, q = e->q + dt * v;
    const float change = -dt * w * (w * (w * q + 3 * v) + 3 * e->a) / (p * p * p);
    e->q = q + change * dt * dt, e->v = v + change * dt, e->a += change;
    if (!(w > 0)) e->q = e->v = e->a = 0;
}

/* Decide whether the velocities help, and return the noise that is left in a position. */
static inline float pfdeepo_weigh_sample(pfdeepo_track *t, float step, float given, float age)
{
    const float fading = pfdeepo_decay(age / PFDEEPO_ROUGHNESS_MEMORY);
    const float mismatch = step - 0.5f * (given + t->given) * age;
    const float noise = pfdeepo_roughen(&t->positions, step / age, 0.11952286f * age, fading);
    pfdeepo_roughen(&t->velocities, given, 0.22360680f, fading);
    t->disagreement = pfdeepo_max(0.5f * pfdeepo_abs(mismatch - t->mismatch), fading * t->disagreement);
    t->mismatch = mismatch;
    t->misfit = fading * t->misfit + mismatch * mismatch;
    t->travel = fading * t->travel + step * step;
    t->doubts = t->misfit > PFDEEPO_AGREEMENT * t->travel || t->disagreement > PFDEEPO_JUMP * noise + PFDEEPO_FINEST;
    return t->doubts ? noise : t->disagreement;
}

/* Take joint j's sample, `age` seconds after the last, and tell whether it is a jump. `gap` is how
 * long a sample is usually extrapolated. Positions alone are differentiated only once `settled`. */
static inline int pfdeepo_take(pfdeepo_track *t, int j, float position, float given, float dt, float age, float gap,
                               int settled)
{
    pfdeepo_motion was = t->estimate;
    const float sudden = pfdeepo_sudden[j], fine = PFDEEPO_SMOOTHING * PFDEEPO_SMOOTHING * pfdeepo_tolerance[j];
    const float speed = pfdeepo_max(pfdeepo_abs(was.v), t->doubts ? 0 : pfdeepo_abs(given));
    const float plausible = PFDEEPO_JUMP * t->positions.peak + (speed + 0.5f * sudden * age) * age;
    const float surprise = position - t->sample - was.q, innovation = pfdeepo_clip(surprise, -plausible, plausible);
    const int doubted = t->doubts;
    const float noise = pfdeepo_weigh_sample(t, was.q + innovation, given, age);
    if (doubted && !t->doubts) { /* the filter would let go of its whole error at once */
        pfdeepo_stand(t, position, given);
        t->estimate.v = given;
        return 1;
    }
    const float bandwidth = pfdeepo_max(pfdeepo_sqrt(fine / (noise + PFDEEPO_FINEST)), PFDEEPO_LEAST_BANDWIDTH);
    const float keep = pfdeepo_decay(bandwidth * age);
    float rate = PFDEEPO_HASTE * bandwidth;
    int jumped = pfdeepo_abs(surprise) > plausible;
    if (!t->doubts) {
        const float change = pfdeepo_clip((given - was.v) / age, -sudden, sudden);
        rate = pfdeepo_max(fine / (t->velocities.peak + PFDEEPO_FINEST), PFDEEPO_LEAST_RATE_BANDWIDTH);
        jumped |= pfdeepo_abs(change) >= sudden;
        t->estimate.q = keep * (t->residual - t->mismatch);
        t->estimate.v = given;
        t->estimate.a += (1 - pfdeepo_decay(rate * age)) * change;
        was.v = given - change * age; /* the rest is a jump */
    } else if (settled) { /* the fading-memory filter of a parabola */
        const float gain = (1 - keep) * (1 - keep) * innovation / age;
        t->estimate.q = -keep * keep * keep * innovation;
        t->estimate.v += 1.5f * (1 + keep) * gain;
        t->estimate.a += (1 - keep) * gain / age;
    } else {
        pfdeepo_stand(t, position, given);
        return 1;
    }
    t->sample = position, t->given = given, t->residual = t->estimate.q;
    /* What is withheld already must not come through as a jump when the stream gets cleaner. */
    const float most = pfdeepo_max(t->rate, pfdeepo_sqrt(sudden / (pfdeepo_abs(t->withheld.q) + PFDEEPO_FINEST)));
    if (gap > 0 || keep >= 0.5f)
        t->rate = pfdeepo_min(pfdeepo_min(rate, most), gap > 0 ? PFDEEPO_SPREAD / gap : most);
    else
        t->rate = most * dt < 1 ? most : 0;
    /* pfdeepo_fade comes next, so the correction is dated a period back. */
    t->withheld.q -= innovation + t->estimate.q + dt * (was.v - t->estimate.v);
    t->withheld.v += was.v - t->estimate.v - dt * (was.a - t->estimate.a);
    t->withheld.a += was.a - t->estimate.a;
    return jumped;
}
