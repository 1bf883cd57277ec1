/* ---- The URDF's torques: recursive Newton-Euler, in the frame of the base ---- */

typedef struct {
    float x, y, z;
} pfdeepo_vector;

/* A twist, its rate or a wrench, about the origin of the base. */
typedef struct {
    pfdeepo_vector angular, linear;
} pfdeepo_screw;

typedef struct {
    pfdeepo_vector axes[3], origin;
    pfdeepo_screw joint, velocity, acceleration;
    pfdeepo_screw wrench[3]; /* of gravity, of inertia and of the payload */
} pfdeepo_link;

static inline pfdeepo_vector pfdeepo_vec(float x, float y, float z)
{
    const pfdeepo_vector v = {x, y, z};
    return v;
}

static inline pfdeepo_vector pfdeepo_times(float k, pfdeepo_vector a)
{
    return pfdeepo_vec(k * a.x, k * a.y, k * a.z);
}

/* a + kb */
static inline pfdeepo_vector pfdeepo_plus(pfdeepo_vector a, float k, pfdeepo_vector b)
{
    return pfdeepo_vec(a.x + k * b.x, a.y + k * b.y, a.z + k * b.z);
}

/* a + b x c */
static inline pfdeepo_vector pfdeepo_cross(pfdeepo_vector a, pfdeepo_vector b, pfdeepo_vector c)
{
    return pfdeepo_vec(a.x + b.y * c.z - b.z * c.y, a.y + b.z * c.x - b.x * c.z,
                       a.z + b.x * c.y - b.y * c.x);
}

static inline float pfdeepo_inner(pfdeepo_vector a, pfdeepo_vector b)
{
    return a.x * b.x + a.y * b.y + a.z * b.z;
}

/* A vector that is given along these axes. */
static inline pfdeepo_vector pfdeepo_along(const pfdeepo_vector *axes, const float *v)
{
    return pfdeepo_plus(pfdeepo_plus(pfdeepo_times(v[0], axes[0]), v[1], axes[1]), v[2], axes[2]);
}

/* Turn two axes about the third, by Taylor's series for half the angle. */
static inline void pfdeepo_turn(pfdeepo_vector *axes, float angle)
{
    const float h = 0.5f * pfdeepo_wrap(angle), h2 = h * h;
    const pfdeepo_vector first = axes[0];
    float sine = 1, cosine = 1;
    PFDEEPO_UNROLL
    for (int n = 12; n; n -= 2) {
        sine = 1 - h2 * sine * (1 / (float)(n * (n + 1)));
        cosine = 1 - h2 * cosine * (1 / (float)(n * (n - 1)));
    }
    sine *= h;
    const float s = 2 * sine * cosine, c = 1 - 2 * sine * sine;
    axes[0] = pfdeepo_plus(pfdeepo_times(c, first), s, axes[1]);
    axes[1] = pfdeepo_plus(pfdeepo_times(c, axes[1]), -s, first);
}

/* Place and move link k, whose joint acts along its third axis. */
static inline void pfdeepo_move(pfdeepo_link *link, const pfdeepo_link *parent, int k, float q,
                                float v, float a)
{
    const pfdeepo_vector zero = {0, 0, 0};
    pfdeepo_screw *S = &link->joint, *V = &link->velocity, *A = &link->acceleration;
    PFDEEPO_UNROLL
    for (int i = 0; i < 3; i++) link->axes[i] = pfdeepo_along(parent->axes, pfdeepo_placement[k][i]);
    link->origin = pfdeepo_plus(parent->origin, 1, pfdeepo_along(parent->axes, pfdeepo_placement[k][3]));
    if (pfdeepo_slides[k]) {
        link->origin = pfdeepo_plus(link->origin, q, link->axes[2]);
        S->angular = zero;
        S->linear = link->axes[2];
    } else {
        pfdeepo_turn(link->axes, q);
        S->angular = link->axes[2];
        S->linear = pfdeepo_cross(zero, link->origin, link->axes[2]);
    }
    const pfdeepo_vector spin = pfdeepo_times(v, S->angular), drift = pfdeepo_times(v, S->linear);
    V->angular = pfdeepo_plus(parent->velocity.angular, 1, spin);
    V->linear = pfdeepo_plus(parent->velocity.linear, 1, drift);
    A->angular = pfdeepo_cross(pfdeepo_plus(parent->acceleration.angular, a, S->angular), V->angular, spin);
    A->linear = pfdeepo_cross(pfdeepo_plus(parent->acceleration.linear, a, S->linear), V->angular, drift);
    A->linear = pfdeepo_cross(A->linear, V->linear, spin);
}

/* The wrenches that link k takes by itself. */
static inline void pfdeepo_weigh(pfdeepo_link *link, int k)
{
    const pfdeepo_screw *V = &link->velocity, *A = &link->acceleration;
    const pfdeepo_vector zero = {0, 0, 0}, up = {0, 0, PFDEEPO_GRAVITY};
    const pfdeepo_vector centre = pfdeepo_plus(link->origin, 1, pfdeepo_along(link->axes, pfdeepo_centre[k]));
    const pfdeepo_vector speed = pfdeepo_cross(V->linear, V->angular, centre);
    const pfdeepo_vector pace = pfdeepo_cross(pfdeepo_cross(A->linear, A->angular, centre), V->angular, speed);
    pfdeepo_vector momentum = zero, torque = zero;
    PFDEEPO_UNROLL
    for (int i = 0; i < 3; i++) {
        const pfdeepo_vector column = pfdeepo_along(link->axes, pfdeepo_inertia[k][i]);
        momentum = pfdeepo_plus(momentum, pfdeepo_inner(link->axes[i], V->angular), column);
        torque = pfdeepo_plus(torque, pfdeepo_inner(link->axes[i], A->angular), column);
    }
    link->wrench[0].linear = pfdeepo_times(pfdeepo_mass[k], up);
    link->wrench[1].linear = pfdeepo_times(pfdeepo_mass[k], pace);
    link->wrench[2].linear = pfdeepo_times(pfdeepo_payload[k], pfdeepo_plus(pace, 1, up));
    link->wrench[0].angular = link->wrench[2].angular = zero;
    link->wrench[1].angular = pfdeepo_cross(torque, V->angular, momentum);
    PFDEEPO_UNROLL
    for (int t = 0; t < 3; t++)
        link->wrench[t].angular = pfdeepo_cross(link->wrench[t].angular, centre, link->wrench[t].linear);
}

/* Add each joint's weighted torques to u. Add the plain ones to `whole`, and those of 1 kg to `payload`. */
static inline void pfdeepo_torques(const pfdeepo_law *law, const float *q, const float *v, const float *a, float *u,
                                   float *whole, float *payload)
{
    pfdeepo_link links[1 + PFDEEPO_M]; /* the first is the base */
    pfdeepo_clear(links, sizeof links[0]);
    links[0].axes[0].x = links[0].axes[1].y = links[0].axes[2].z = 1;
    for (int k = 0; k < PFDEEPO_M; k++) {
        const int j = pfdeepo_joint[k];
        pfdeepo_move(&links[1 + k], &links[pfdeepo_parent[k]], k, q[j], v[j], a[j]);
        pfdeepo_weigh(&links[1 + k], k);
    }
    for (int k = PFDEEPO_M - 1; k >= 0; k--) {
        const pfdeepo_screw *S = &links[1 + k].joint, *W = links[1 + k].wrench;
        pfdeepo_screw *below = links[pfdeepo_parent[k]].wrench;
        PFDEEPO_UNROLL
        for (int t = 0; t < 3; t++) {
            const float torque = pfdeepo_inner(S->angular, W[t].angular) + pfdeepo_inner(S->linear, W[t].linear);
            u[pfdeepo_joint[k]] += law->torque_weights[k][t] * torque;
            (t < 2 ? whole : payload)[pfdeepo_joint[k]] += torque;
            below[t].angular = pfdeepo_plus(below[t].angular, 1, W[t].angular);
            below[t].linear = pfdeepo_plus(below[t].linear, 1, W[t].linear);
        }
    }
}
