/* ---- A change of law while it runs ---- */

/* Bring the target up to the path and the trim, and count the history from there. */
static inline void pfdeepo_retarget(pfdeepo_state *s)
{
    const int fed = s->planned || pfdeepo_on_load(s);
    for (int i = 0; i < PFDEEPO_SIGNALS; i++) {
        const float target = s->trim[i] + (i < PFDEEPO_M ? s->relief[i] : 0) + (fed && (s->moving || i < PFDEEPO_M) ? s->path[i] : 0);
        const float shift = target - s->target[i];
        for (int k = 0; k <= PFDEEPO_STAGES; k++) s->memory[k * PFDEEPO_SIGNALS + i] -= shift;
        for (int k = 0; i < PFDEEPO_M && k <= PFDEEPO_DELAY; k++) s->memory[PFDEEPO_REMEMBERED + k * PFDEEPO_M + i] -= shift;
        s->target[i] = target;
    }
}

/* What the law would command for the last state, beyond the user's feedforward. */
static inline void pfdeepo_would(pfdeepo_state *s, float *u)
{
    pfdeepo_feedback(s, u);
    for (int j = 0; j < PFDEEPO_M; j++) u[j] += s->target[j];
}

/* Let a law from pfdeepo_read take over. It is copied. The load that is being held is handed on,
 * and what else differs between the two commands fades out. It ends PFDEEPO_OSCILLATED. */
static inline void pfdeepo_switch(pfdeepo_state *s, const pfdeepo_law *law)
{
    const int integrated = pfdeepo_integrates(s), had_learned = pfdeepo_on_learned(s), had_load = pfdeepo_on_load(s);
    const int motion = s->moving && (law->learned ? law->integrates : PFDEEPO_FIRST_INTEGRAL);
    int refitted = !had_load;
    float before[PFDEEPO_M] = {0}, after[PFDEEPO_M], lost[PFDEEPO_SIGNALS], gained[PFDEEPO_SIGNALS];
#if PFDEEPO_GOVERNED
    const int was_watchful = pfdeepo_expected(s) != 0;
#endif
    if (!s->commanded) {
        pfdeepo_assign(&s->law, law);
        pfdeepo_begin(s);
        return;
    }
    if (s->running) pfdeepo_would(s, before);
    /* A motion's feedforward may go into the bias only if an integral can take it out again. */
    pfdeepo_feed(s, motion, lost);
    pfdeepo_assign(&s->law, law);
    if (s->status == PFDEEPO_OSCILLATED) s->status = PFDEEPO_OK;
#if PFDEEPO_FILTERS
    s->planned = s->planned && law->filter_count;
#endif
    pfdeepo_feed(s, motion, gained);
    for (int j = 0; j < PFDEEPO_M; j++) refitted |= pfdeepo_differs(lost[j] -= gained[j], 0);
    pfdeepo_carry(s, lost, 1);
    if (pfdeepo_integrates(s) ? !integrated : pfdeepo_on_load(s) && refitted)
        for (int i = 0; i < PFDEEPO_SIGNALS; i++) /* or else the load model has the constant */
            s->trim[i] = i < PFDEEPO_M && pfdeepo_integrates(s) ? pfdeepo_median(&s->holding, i) : 0;
#if PFDEEPO_GOVERNED
    s->sheds = (s->sheds || had_learned || had_load > pfdeepo_on_load(s)) && !pfdeepo_on_learned(s) && !PFDEEPO_FIRST_INTEGRAL;
    /* A servo that has sagged is already pushing by that much. */
    for (int j = 0; j < PFDEEPO_M; j++) after[j] = s->trim[j] - (was_watchful ? 0 : pfdeepo_scheduled(s->memory + PFDEEPO_M, j));
    if (had_load != pfdeepo_on_load(s) || !was_watchful) pfdeepo_get_used_to(&s->contact, after);
    if (!pfdeepo_expected(s)) pfdeepo_release(s);
#else
    (void)had_learned;
#endif
    if (!s->moving) pfdeepo_review(s);
    pfdeepo_clear(&s->monitor, sizeof s->monitor);
    if (!s->running) return;
    pfdeepo_feed(s, s->moving, s->path);
    pfdeepo_retarget(s);
    pfdeepo_would(s, after);
    for (int j = 0; j < PFDEEPO_M; j++) s->bump[j] += before[j] - after[j];
}
