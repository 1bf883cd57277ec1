/* What CompiledLaw calls. */
#include "law.h"

static pfdeepo_state state;
int status(void) { return pfdeepo_status(&state); }
unsigned long blocked(void) { return pfdeepo_blocked(&state); }
unsigned long limited(void) { return pfdeepo_limited(&state); }

#if PFDEEPO_LOADABLE
static pfdeepo_exchange exchange;
static pfdeepo_message message;
pfdeepo_sample sample;
const int sizes[] = {PFDEEPO_N, PFDEEPO_M, sizeof sample};

void init(const float *u)
{
    u ? pfdeepo_init_from(&state, u) : pfdeepo_init(&state);
    pfdeepo_open(&exchange, &state, exchange.run ? &exchange.kept : &pfdeepo_built_in, exchange.run + 1);
}

int step(const float *x, const float *setpoint, float *u)
{
    const uint32_t period = (uint32_t)(1e6f / PFDEEPO_RATE + 0.5f);
    return pfdeepo_serve(&exchange, &state, x, setpoint, period, u, &sample);
}

int load(const char *file, unsigned long size)
{
    const int refusal = pfdeepo_read(&message.law, file, size);
    if (!refusal) pfdeepo_keep(&exchange, &state, &message.law);
    return refusal;
}

void order(const char *bytes, unsigned long size)
{
    if (pfdeepo_parse(&message, bytes, size)) pfdeepo_obey(&exchange, &state, &message);
}
#else
const int sizes[] = {PFDEEPO_N, PFDEEPO_M, 0};
void init(const float *u) { u ? pfdeepo_init_from(&state, u) : pfdeepo_init(&state); }
int step(const float *x, const float *setpoint, float *u) { return pfdeepo_step(&state, x, setpoint, u), 0; }
#endif
