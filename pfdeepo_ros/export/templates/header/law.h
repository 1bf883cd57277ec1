/* A control law, written by `pfdeepo export`. C99 or C++, with no heap and no library.
 *
$summary
 *
 *   pfdeepo_state s;
 *   pfdeepo_init(&s);                    before the first step, and after any pause
 *   pfdeepo_init_from(&s, u);            or this, to go on from the command that holds the robot
 *   pfdeepo_step(&s, x, setpoint, u);    once a period
 *   pfdeepo_status(&s);                  PFDEEPO_OK, or why it has fallen back to the first law
 *   pfdeepo_stop(&s, u);                 the safe command, for letting go
 *
 * A setpoint that is null, not finite or outside the fence leaves the last one in force.
 * A state that is not finite repeats the last command, and after PFDEEPO_PATIENCE periods gives the
 * safe one. Nothing here learns. A fallback lasts until the next init.
 */
#ifndef PFDEEPO_LAW_H
#define PFDEEPO_LAW_H

#include <stdint.h>

enum {
    PFDEEPO_OK,
    PFDEEPO_OSCILLATED,    /* the first law is in force, with the load model */
    PFDEEPO_OUT_OF_BOUNDS, /* the state left the fence: the first law alone is in force */
    PFDEEPO_RUNAWAY        /* that did not bring it back: the command is the safe one */
};

$constants

#define PFDEEPO_SIGNALS (PFDEEPO_M + PFDEEPO_N)
#define PFDEEPO_REMEMBERED ((1 + PFDEEPO_STAGES) * PFDEEPO_SIGNALS)

$tables

$code
#endif
