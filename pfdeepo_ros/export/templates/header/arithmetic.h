/* ---- Arithmetic ---- */

/* For the short loops in which a microcontroller spends most of a step. */
#if defined(__GNUC__) && __GNUC__ >= 8 && defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__)
#define PFDEEPO_UNROLL _Pragma("GCC unroll 16")
#else
#define PFDEEPO_UNROLL
#endif

/* It reads the bits, because -ffast-math would drop a test for NaN, whose exponent is 255. */
static inline uint32_t pfdeepo_exponent(const void *number)
{
    uint32_t bits = 0;
    for (unsigned k = 0; k < sizeof bits; k++) ((unsigned char *)&bits)[k] = ((const unsigned char *)number)[k];
    return bits >> 23 & 255u;
}

/* Below 2^31 in size. */
static inline int pfdeepo_usable(const float *v, int count)
{
    for (int i = 0; i < count; i++)
        if (pfdeepo_exponent(&v[i]) >= 127u + 31u) return 0;
    return 1;
}

static inline void pfdeepo_clear(void *memory, unsigned long size)
{
    while (size) ((unsigned char *)memory)[--size] = 0;
}

static inline void pfdeepo_copy(float *to, const float *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* An assignment would need memcpy. */
static inline void pfdeepo_assign(pfdeepo_law *to, const pfdeepo_law *from)
{
    for (unsigned long i = 0; i < sizeof *to; i++) ((unsigned char *)to)[i] = ((const unsigned char *)from)[i];
}

static inline int pfdeepo_differs(float a, float b) { return a < b || a > b; }

static inline float pfdeepo_max(float a, float b) { return a > b ? a : b; }

static inline float pfdeepo_min(float a, float b) { return a < b ? a : b; }

static inline float pfdeepo_abs(float a) { return a < 0 ? -a : a; }

static inline float pfdeepo_clip(float v, float low, float high)
{
    return v < low ? low : v > high ? high : v;
}

static inline float pfdeepo_dot(const float *a, const float *b, int count)
{
    float sum = 0;
    PFDEEPO_UNROLL
    for (int i = 0; i < count; i++) sum += a[i] * b[i];
    return sum;
}

/* u = Kx, for a K that is stored column by column, so that u can stay in registers. */
static inline void pfdeepo_apply(const float (*columns)[PFDEEPO_M], const float *x, int count, float *u)
{
    float sum[PFDEEPO_M];
    PFDEEPO_UNROLL
    for (int j = 0; j < PFDEEPO_M; j++) sum[j] = 0;
    for (int i = 0; i < count; i++) {
        PFDEEPO_UNROLL
        for (int j = 0; j < PFDEEPO_M; j++) sum[j] += columns[i][j] * x[i];
    }
    PFDEEPO_UNROLL
    for (int j = 0; j < PFDEEPO_M; j++) u[j] = sum[j];
}

/* Newton's method, once powers of 16 have brought the square between 1 and 16. */
static inline float pfdeepo_sqrt(float square)
{
    float scale = 1, root;
    if (!(square > 1e-30f)) return 0;
    for (int k = 0; k < 32 && square > 16; k++) square *= 0.0625f, scale *= 4;
    while (square < 1) square *= 16, scale *= 0.25f;
    root = 1 + 0.2f * square;
    for (int k = 0; k < 3; k++) root = 0.5f * (root + square / root);
    return scale * root;
}

/* The same angle within half a turn of 0. */
static inline float pfdeepo_wrap(float angle)
{
    const float turns = pfdeepo_clip(angle * 0.159154943f, -1e9f, 1e9f);
    return angle - 6.28318531f * (float)(long)(turns + (turns < 0 ? -0.5f : 0.5f));
}

/* a - b for state i: the short way round, if that is an angle. */
static inline float pfdeepo_minus(float a, float b, int i)
{
    return PFDEEPO_WRAPS && pfdeepo_is_angle[i] ? pfdeepo_wrap(a - b) : a - b;
}

/* One period of a chain of stages that the first row feeds. They then count from `moved`. */
static inline void pfdeepo_age(float *rows, int stages, int width, const float *moved)
{
    for (int i = 0; i < width; i++) {
        const float by = moved[i];
        float feed = rows[i];
        PFDEEPO_UNROLL
        for (int k = 0; k < stages; k++) {
            const float a = pfdeepo_poles[k], old = rows[(k + 1) * width + i];
            rows[(k + 1) * width + i] = (a > 0 ? feed + a * (old - feed) : feed) - by;
            feed = old;
        }
    }
}

static inline int pfdeepo_within(const float *x, const float *low, const float *high)
{
    for (int i = 0; i < PFDEEPO_N; i++)
        if (x[i] < low[i] || x[i] > high[i]) return 0;
    return 1;
}

/* feedforward_gain times r, for command j. */
static inline float pfdeepo_scheduled(const float *r, int j)
{
    float sum = 0;
    for (int k = 0; k < PFDEEPO_SCHEDULED; k++) sum += pfdeepo_feedforward_gain[j][k] * r[pfdeepo_columns[j][k]];
    return sum;
}

/* The feedforward that the settings ask for. */
static inline float pfdeepo_asked(const float *setpoint, int j)
{
    return pfdeepo_feedforward[j] + pfdeepo_scheduled(setpoint, j);
}

/* What the load model says of a motion, beside its command. */
typedef struct {
    float friction[PFDEEPO_M];  /* the share of the command that is friction or damping */
    float direction[PFDEEPO_M]; /* from -1 to 1, and near 0 only where the joint stands */
    float payload[PFDEEPO_M];   /* the torque of 1 kg */
} pfdeepo_parts;
