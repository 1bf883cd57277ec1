/* All that firmware needs of a header. The size of this object is the law's flash and state. */
#include "law.h"

static pfdeepo_state state;
void init(const float *u) { pfdeepo_init_from(&state, u); }
void step(const float *x, const float *setpoint, float *u) { pfdeepo_step(&state, x, setpoint, u); }
