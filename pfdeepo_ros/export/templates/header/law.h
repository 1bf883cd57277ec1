/* A control law, written by `pfdeepo export`. C99 or C++, with no heap and no library.
 *
$summary
 *
 *   pfdeepo_state s;
 *   pfdeepo_init(&s);                    before the first step, and after any pause
 *   pfdeepo_init_from(&s, u);            or this, to start from the command that holds the robot
 *   pfdeepo_step(&s, x, setpoint, u);    once a period
 *   pfdeepo_status(&s);                  PFDEEPO_OK, or why it has fallen back to the initial law
 *   pfdeepo_blocked(&s);                 the joints that are held back, as bits: 1 is that of u[0]
 *   pfdeepo_limited(&s);                 the same for those whose setpoints pass their limits
 *   pfdeepo_stop(&s, u);                 the safe command, when you stop controlling
 *
 * If PFDEEPO_LOADABLE, it also takes the files of `pfdeepo export --law`:
 *
 *   pfdeepo_read(&law, bytes, size);     0, or a number that pfdeepo_refusal explains
 *   pfdeepo_switch(&s, &law);            between two steps, and again after each init
 *
 * A setpoint that is null or not finite is ignored. With joints, any other is followed gently, and
 * without them one outside the state limits is ignored too. If the state is not finite, the last
 * command is repeated, and after PFDEEPO_PATIENCE periods the safe command is given. This code
 * does not learn. A fallback lasts until the next init.
 *
 * In the code below, the "fence" is the state limits x_min and x_max, and the "trim" is the
 * constant offset of the command and the state that holds the robot at a setpoint.
 */
#ifndef PFDEEPO_LAW_H
#define PFDEEPO_LAW_H

#include <stdint.h>

enum {
    PFDEEPO_OK,
    PFDEEPO_OSCILLATED,    /* the learned law oscillated: the initial law and the load model run */
    PFDEEPO_OUT_OF_BOUNDS, /* the state left its limits: the initial law runs alone */
    PFDEEPO_RUNAWAY        /* the state did not come back: the safe command is given */
};

$constants

#define PFDEEPO_SIGNALS (PFDEEPO_M + PFDEEPO_N)
#define PFDEEPO_REMEMBERED ((1 + PFDEEPO_STAGES) * PFDEEPO_SIGNALS)

$tables

/* ---- What was learned ---- */

$law

$code
#endif
