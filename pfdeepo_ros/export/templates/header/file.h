/* ---- A law as a file: the words of pfdeepo_law, little-endian ---- */

static inline uint32_t pfdeepo_word(const unsigned char *bytes)
{
    return bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

/* Whether the last word is the CRC-32 of those before it. */
static inline int pfdeepo_sealed(const unsigned char *bytes, unsigned long size)
{
    uint32_t crc = 0xFFFFFFFFu;
    for (unsigned long i = 0; i < size - 4; i++) {
        crc ^= bytes[i];
        for (int k = 0; k < 8; k++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320u : 0);
    }
    return ~crc == pfdeepo_word(bytes + size - 4);
}

/* Fill a struct of 32-bit members, whatever the processor's byte order. */
static inline void pfdeepo_unpack(void *to, const unsigned char *bytes, unsigned long size)
{
    for (unsigned long i = 0; i < size; i += 4) {
        const uint32_t word = pfdeepo_word(bytes + i);
        for (unsigned k = 0; k < 4; k++) ((unsigned char *)to)[i + k] = ((const unsigned char *)&word)[k];
    }
}

/* Whether a law's numbers are finite, and its indices in range. */
static inline int pfdeepo_sound(const pfdeepo_law *law)
{
    const unsigned char *floats = (const unsigned char *)law + sizeof law->head;
    for (int k = 0; k < PFDEEPO_FLOATS; k++)
        if (pfdeepo_exponent(floats + 4 * k) == 255) return 0;
#if PFDEEPO_LOAD
    for (int j = 0; j < PFDEEPO_M; j++)
        if (law->position[j] < 0 || law->position[j] >= PFDEEPO_N || law->velocity[j] >= PFDEEPO_N) return 0;
#endif
#if PFDEEPO_FILTERS
    if (law->filter_count < 0 || law->filter_count > PFDEEPO_FILTERS) return 0;
#endif
    return 1;
}

/* Read a file into *law, for pfdeepo_switch. Return 0, or a number for pfdeepo_refusal. It reads
 * every bit of the file, so call it outside the control loop. */
static inline int pfdeepo_read(pfdeepo_law *law, const void *file, unsigned long size)
{
    const unsigned char *bytes = (const unsigned char *)file;
    const uint32_t *own = pfdeepo_built_in.head; /* "PFDE", "EPOL", version, size, robot, settings, layout */
    for (unsigned i = 0; i < 8 && i < size; i++)
        if (bytes[i] != (own[i / 4] >> 8 * (i % 4) & 255u)) return PFDEEPO_NOT_A_LAW;
    if (size < 4 * (PFDEEPO_HEAD + 1)) return PFDEEPO_CUT_SHORT;
    if (!pfdeepo_sealed(bytes, size)) return size < pfdeepo_word(bytes + 12) ? PFDEEPO_CUT_SHORT : PFDEEPO_DAMAGED;
    if (pfdeepo_word(bytes + 8) != own[2]) return PFDEEPO_OTHER_VERSION;
    if (pfdeepo_word(bytes + 16) != own[4]) return PFDEEPO_OTHER_ROBOT;
    if (pfdeepo_word(bytes + 20) != own[5]) return PFDEEPO_OTHER_SETTINGS;
    if (pfdeepo_word(bytes + 24) != own[6] || size != sizeof *law) return PFDEEPO_OTHER_VERSION;
    pfdeepo_unpack(law, bytes, size);
    return pfdeepo_sound(law) ? 0 : PFDEEPO_DAMAGED;
}

static inline const char *pfdeepo_refusal(int number) { return pfdeepo_refusals[number]; }
