/* Run afdr_step on a chirp, and print what a step costs, and then the sum of the commands' squares.
 *
 * On this machine the cost is the mean time in nanoseconds, over as many steps as the argument says. On the emulated
 * Cortex-M4 it is the mean and the largest count of instructions, and the bytes of stack. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "afdr.h"

enum { PERIOD = 1000 }; /* it then starts afresh, since these measurements do not answer to r */

static afdr_state state;
static afdr_real y[PERIOD + AFDR_OUTPUTS], r[AFDR_COMMANDS];
static double energy;

static void start(void)
{
    for (int k = 0; k < PERIOD + AFDR_OUTPUTS; k++) y[k] = (afdr_real)sin(0.001 * k * k);
}

static void step(int k)
{
    afdr_step(&state, y + k, 1, r);
#ifdef WITH_EXCESS
    static const afdr_real excess[AFDR_ACTUATORS] = {(afdr_real)1e-6};
    afdr_applied(&state, excess);
#endif
}

static void add_up(void)
{
    for (int i = 0; i < AFDR_COMMANDS; i++) energy += (double)r[i] * (double)r[i];
}

#ifdef __arm__
#define SYSTICK ((volatile uint32_t *)0xE000E010) /* control, reload, count: it counts down every 40 ns */
enum { WATCHED = 4096, PAINT = 0x5AFE5AFE };      /* words of stack */

int main(void)
{
    volatile uint32_t *top;
    double total = 0, most = 0;
    int deepest = 0;

    __asm__ volatile("mov %0, sp" : "=r"(top));
    SYSTICK[1] = 0xFFFFFF, SYSTICK[2] = 0, SYSTICK[0] = 5;
    start();
    afdr_init(&state);
    for (int k = 0; k < PERIOD; k++) {
        int depth = WATCHED;
        for (int i = 1; i <= WATCHED; i++) top[-i] = PAINT;
        const uint32_t before = SYSTICK[2];
        step(k);
        const uint32_t ticks = (before - SYSTICK[2]) & 0xFFFFFF;
        while (top[-depth] == PAINT && depth > 0) depth--;
        deepest = depth > deepest ? depth : deepest;
        total += ticks * 40.0 / 64; /* an instruction takes 64 ns */
        most = fmax(most, ticks * 40.0 / 64);
        add_up();
    }
    printf("%.0f %.0f %d %.9g\n", total / PERIOD, most, 4 * deepest, energy);
    return 0;
}
#else
#include <time.h>

int main(int count, char **arguments)
{
    const long steps = count > 1 ? atol(arguments[1]) : PERIOD;
    start();
    const clock_t started = clock();
    for (long k = 0; k < steps; k++) {
        if (k % PERIOD == 0) afdr_init(&state);
        step((int)(k % PERIOD));
        add_up();
    }
    printf("%.1f %.9g\n", 1e9 * (double)(clock() - started) / CLOCKS_PER_SEC / (double)steps, energy);
    return 0;
}
#endif
