/* An exported SISO controller around a plant in double precision. plant.h has that plant and the disturbance.
 * Each argument is a stretch, STEPS:LEVEL. The controller is active from the second one on.
 * For each half of each, print the mean of y and of its square. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "afdr.h"
#include "plant.h"

static double noise(void)
{
    static unsigned long long bits = 1;
    bits = bits * 6364136223846793005ULL + 1442695040888963407ULL;
    return ((double)(bits >> 11) / 9007199254740992.0 - 0.5) * sqrt(12.0);
}

int main(int count, char **stretches)
{
    static afdr_state state;
    double x[STATES] = {0}, next[STATES];
    long k = 0;
    afdr_init(&state);
    for (int s = 1; s < count; s++) {
        char *rest;
        const long steps = strtol(stretches[s], &rest, 10);
        const double level = strtod(rest + 1, NULL);
        double sum = 0, squares = 0;
        for (long taken = 1; taken <= steps; taken++, k++) {
            double d = NOISE * noise(), y;
            afdr_real measured, r;
            for (int t = 0; t < TONES; t++) d += TONE[t][0] * sin(TONE[t][1] * (double)k + TONE[t][2]);
            y = d *= level;
            for (int i = 0; i < STATES; i++) y += C[i] * x[i];
            measured = (afdr_real)y;
            if (afdr_step(&state, &measured, s > 1, &r) < 0) return 1;
            for (int i = 0; i < STATES; i++) {
                next[i] = B[i][0] * r + B[i][1] * d;
                for (int j = 0; j < STATES; j++) next[i] += A[i][j] * x[j];
            }
            for (int i = 0; i < STATES; i++) x[i] = fabs(next[i]) < 1e-200 ? 0 : next[i];
            sum += y;
            squares += y * y;
            if (taken % (steps / 2) == 0) {
                printf("%.12g %.12g\n", 2 * sum / steps, 2 * squares / steps);
                sum = squares = 0;
            }
        }
    }
    return 0;
}
