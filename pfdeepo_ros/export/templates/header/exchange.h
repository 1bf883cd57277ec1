/* ---- The exchange with a node that learns: a sample for each step, and orders that expire ---- */

typedef struct {
    uint32_t version, robot, run, index;
    uint32_t clock;              /* microseconds, which wrap */
    uint32_t law, kept, refusal; /* two ids, and why the node's law was refused */
    uint32_t status, mode, led, moving, blocked, limited;
    float x[PFDEEPO_N], setpoint[PFDEEPO_N], reference[PFDEEPO_N];
    float u[PFDEEPO_M], noise[PFDEEPO_M], correction[PFDEEPO_M]; /* the last is feedback and bias */
} pfdeepo_sample;

typedef struct {
    pfdeepo_orders orders;
    pfdeepo_law law;
    int has_law, refusal;
} pfdeepo_message;

typedef struct {
    pfdeepo_law kept; /* what runs while no order is in force */
    uint32_t run, index, clock, age, refusal;
    int led;
} pfdeepo_exchange;

/* Check the node's bytes, outside the control loop. Return whether they hold orders for this robot. */
static inline int pfdeepo_parse(pfdeepo_message *m, const void *data, unsigned long size)
{
    const unsigned char *bytes = (const unsigned char *)data;
    const unsigned long head = sizeof m->orders;
    if (size < head || !pfdeepo_sealed(bytes, head)) return 0;
    pfdeepo_unpack(&m->orders, bytes, head);
    if (m->orders.version != pfdeepo_built_in.head[2] || m->orders.robot != pfdeepo_built_in.head[4]) return 0;
    m->refusal = size > head ? pfdeepo_read(&m->law, bytes + head, size - head) : 0;
    m->has_law = size > head && !m->refusal;
    return pfdeepo_usable(&m->orders.gamma, 2 + 2 * PFDEEPO_SIGNALS + PFDEEPO_M * PFDEEPO_N);
}

/* End any order, and let this law run from now on. */
static inline void pfdeepo_keep(pfdeepo_exchange *e, pfdeepo_state *s, const pfdeepo_law *law)
{
    pfdeepo_assign(&e->kept, law);
    if (law->id != s->law.id) pfdeepo_switch(s, law);
    pfdeepo_clear(&s->probe.orders, sizeof s->probe.orders);
    e->led = 0;
}

/* Call this after each init. With a `run` that is new each time, no earlier order applies. */
static inline void pfdeepo_open(pfdeepo_exchange *e, pfdeepo_state *s, const pfdeepo_law *law, uint32_t run)
{
    e->run = s->probe.random = run;
    e->index = e->clock = e->refusal = 0;
    pfdeepo_keep(e, s, law);
}

/* Take orders, unless they have expired on the way, or newer ones came first. */
static inline void pfdeepo_obey(pfdeepo_exchange *e, pfdeepo_state *s, const pfdeepo_message *m)
{
    const uint32_t age = e->clock - m->orders.seen;
    if (m->orders.run != e->run || age > (e->led ? e->age : PFDEEPO_LEASE)) return;
    e->refusal = (uint32_t)m->refusal;
    if (m->has_law && m->law.id == m->orders.law && m->law.id != s->law.id) pfdeepo_switch(s, &m->law);
    if (m->orders.law != s->law.id) return;
    if (m->orders.keep && s->law.proven && s->law.id != e->kept.id) pfdeepo_assign(&e->kept, &s->law);
    s->probe.orders = m->orders;
    e->age = age;
    e->led = 1;
}

/* pfdeepo_step, some microseconds after the last. Return whether it has written a sample. */
static inline int pfdeepo_serve(pfdeepo_exchange *e, pfdeepo_state *s, const float *x, const float *setpoint,
                                uint32_t microseconds, float *u, pfdeepo_sample *sample)
{
    e->clock += microseconds;
    if (e->led && microseconds > PFDEEPO_LEASE - e->age) pfdeepo_keep(e, s, &e->kept);
    e->age += microseconds;
    pfdeepo_step(s, x, setpoint, u);
    if (!pfdeepo_usable(x, PFDEEPO_N)) return 0;
    sample->version = s->law.head[2];
    sample->robot = s->law.head[4];
    sample->run = e->run;
    sample->index = e->index++;
    sample->clock = e->clock;
    sample->law = s->law.id;
    sample->kept = e->kept.id;
    sample->refusal = e->refusal;
    sample->status = (uint32_t)s->status;
    sample->mode = (uint32_t)s->probe.mode;
    sample->led = (uint32_t)e->led;
    sample->moving = (uint32_t)s->moving;
    sample->blocked = (uint32_t)pfdeepo_blocked(s);
    sample->limited = (uint32_t)pfdeepo_limited(s);
    pfdeepo_copy(sample->x, x, PFDEEPO_N);
    pfdeepo_copy(sample->setpoint, s->setpoint, PFDEEPO_N);
    pfdeepo_copy(sample->reference, s->due, PFDEEPO_N);
    pfdeepo_copy(sample->u, s->u, PFDEEPO_M);
    pfdeepo_copy(sample->noise, s->probe.noise, PFDEEPO_M);
    for (int j = 0; j < PFDEEPO_M; j++)
        sample->correction[j] = s->u[j] - s->probe.noise[j] - pfdeepo_asked(s->due, j) - s->path[j];
    return 1;
}
