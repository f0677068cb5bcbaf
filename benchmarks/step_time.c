/* Print the time of one afdr_step in nanoseconds. On the emulated Cortex-M4 that is a count of instructions. */
#include <math.h>
#include <stdio.h>

#include "afdr.h"

#ifdef __arm__
enum { STEPS = 1000 };
#define SYSTICK ((volatile unsigned long *)0xE000E010) /* control, reload, count: it counts down at 25 MHz */
static void start_clock(void) { SYSTICK[1] = 0xFFFFFF, SYSTICK[2] = 0, SYSTICK[0] = 5; }
static double nanoseconds(void) { return 40.0 * (double)(0xFFFFFF - SYSTICK[2]); }
#else
#include <time.h>
enum { STEPS = 200000 };
static clock_t started;
static void start_clock(void) { started = clock(); }
static double nanoseconds(void) { return 1e9 * (double)(clock() - started) / CLOCKS_PER_SEC; }
#endif

enum { PERIOD = 1000 };

int main(void)
{
    static afdr_state state;
    static afdr_real y[PERIOD + AFDR_OUTPUTS];
    afdr_real r[AFDR_COMMANDS];
    for (int k = 0; k < PERIOD + AFDR_OUTPUTS; k++) y[k] = (afdr_real)sin(0.001 * k * k);
    afdr_init(&state);
    start_clock();
    /* It starts afresh now and then, since these measurements do not answer to r. */
    for (long k = 0; k < STEPS; k++) {
        if (k % PERIOD == 0) afdr_init(&state);
        if (afdr_step(&state, y + k % PERIOD, 1, r) < 0) return 1;
    }
    printf("%.0f\n", nanoseconds() / STEPS);
    return 0;
}
