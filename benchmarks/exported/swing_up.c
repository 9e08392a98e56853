/* A whole Cortex-M7 program: the controller swings up a simulated cart-pole from rest.
 * It reports by semihosting, in hexadecimal doubles: each state, then the bytes of stack used. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "controller.h"

enum { STEPS = 60, WRITE_TEXT = 0x04, EXIT = 0x18, FINISHED = 0x20026, CRASHED = 0x20023 };
#define UNTOUCHED 0x5a5a5a5au

extern uint32_t data_image[], data_start[], data_end[], zeros_end[], stack_top[];

static controller_t memory;

static void semihost(uintptr_t request, uintptr_t argument)
{
    register uintptr_t r0 __asm__("r0") = request, r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void report(double number)
{
    char line[] = "0123456789abcdef\n";
    uint64_t bits;
    memcpy(&bits, &number, sizeof bits);
    for (int i = 15; i >= 0; i--, bits >>= 4)
        line[i] = "0123456789abcdef"[bits & 15];
    semihost(WRITE_TEXT, (uintptr_t)line);
}

/* The cart-pole of fhdp_mpc.models, by the midpoint rule in steps of a millisecond. */
static void simulate(double x[4], double force)
{
    for (int step = 0; step < 100; step++) {
        double at[4] = {x[0], x[1], x[2], x[3]};
        for (int half = 1; half <= 2; half++) {
            double s = sin(at[1]), c = cos(at[1]);
            double push = (force + s * (0.5 * at[3] * at[3] + 9.81 * c)) / (10 + s * s);
            double rates[4] = {at[2], at[3], push, -(push * c + 9.81 * s) / 0.5};
            for (int i = 0; i < 4; i++)
                at[i] = x[i] + 0.0005 * half * rates[i];
        }
        memcpy(x, at, sizeof at);
    }
}

static __attribute__((noinline)) void swing_up(void)
{
    double x[4] = {0}, force;
    uint32_t *deepest = zeros_end;

    controller_init(&memory);
    for (int step = 0; step < STEPS; step++) {
        if (controller_step(&memory, x, &force) < 0)
            semihost(EXIT, CRASHED);
        simulate(x, force);
        for (int i = 0; i < 4; i++)
            report(x[i]);
    }
    while (*deepest == UNTOUCHED)
        deepest++;
    if (deepest == zeros_end)
        semihost(EXIT, CRASHED);
    report(4 * (stack_top - deepest));
}

void start(void)
{
    *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* switch the FPU on */
    __asm__ volatile("dsb\n isb");
    memcpy(data_start, data_image, (uintptr_t)data_end - (uintptr_t)data_start);
    memset(data_end, 0, (uintptr_t)zeros_end - (uintptr_t)data_end);
    for (volatile uint32_t *word = zeros_end; (uintptr_t)word < (uintptr_t)stack_top - 256; word++)
        *word = UNTOUCHED;
    swing_up();
    semihost(EXIT, FINISHED);
}

static void fault(void)
{
    semihost(EXIT, CRASHED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {start, fault, fault}};
