/* Steps the law on the rows that QEMU has loaded. By semihosting it writes the instructions and the
 * commands of each step to a file, and at last the bytes of stack that a step has used. */
#include "law.h"

#define WORD(address) (*(volatile uint32_t *)(address))
#define STACK_END 0x20100000u
#define ROWS 0x21000000u
#define SYSTICK 0xE000E010u
#define CPACR 0xE000ED88u
#define PAINT 0xA5A5A5A5u
#define PAINTED 16384
/* SysTick counts at 25 MHz, and under -icount shift=7 an instruction takes 128 ns. */
#define INSTRUCTIONS_PER_TICK (40.0f / 128)

enum { SYS_OPEN = 1, SYS_WRITE = 5, SYS_EXIT = 0x18, WRITE_BINARY = 5, FINISHED = 0x20026 };

void init(const float *u);
void step(const float *x, const float *setpoint, float *u);

static uint32_t host(uint32_t operation, uint32_t argument)
{
    register uint32_t r0 __asm__("r0") = operation, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static uint32_t call(uint32_t operation, uint32_t a, uint32_t b, uint32_t c)
{
    const uint32_t block[] = {a, b, c};
    return host(operation, (uint32_t)block);
}

static __attribute__((noinline)) void run(void)
{
    const uint32_t file = call(SYS_OPEN, (uint32_t) "answers", WRITE_BINARY, 7);
    const float *row = (const float *)(ROWS + 4);
    float answer[1 + PFDEEPO_M];
    uint32_t top, low;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (low = top - PAINTED; low < top; low += 4) WORD(low) = PAINT;
    for (int j = 0; j < PFDEEPO_M; j++) answer[j] = __builtin_nanf("");
    init(answer);
    WORD(SYSTICK + 4) = 0xFFFFFF;
    WORD(SYSTICK) = 5;
    for (uint32_t k = 0; k < WORD(ROWS); k++, row += 2 * PFDEEPO_N) {
        const uint32_t before = WORD(SYSTICK + 8);
        step(row, row + PFDEEPO_N, answer + 1);
        answer[0] = INSTRUCTIONS_PER_TICK * (float)((before - WORD(SYSTICK + 8)) & 0xFFFFFF);
        call(SYS_WRITE, file, (uint32_t)answer, sizeof answer);
    }
    for (low = top - PAINTED; WORD(low) == PAINT;) low += 4;
    answer[0] = (float)(top - low);
    call(SYS_WRITE, file, (uint32_t)answer, sizeof answer[0]);
}

void start(void)
{
    WORD(CPACR) |= 0xFu << 20; /* the FPU is off after a reset */
    __asm__ volatile("dsb\nisb");
    run();
    host(SYS_EXIT, FINISHED);
}

static void fault(void) { host(SYS_EXIT, 0); }

__attribute__((section(".vectors"), used)) static void (*const vectors[])(void) = {
    (void (*)(void))STACK_END, start, fault, fault};
