/* The exported algorithm in plain C, for one reference and one loudspeaker: the internal model, filtered-x NLMS on
 * the estimated disturbance, and the peak filter. Its lines are rings, and its norm is a running sum. */
#include "plain.h"

enum { N = TAPS > LAGS + 1 ? TAPS : LAGS + 1 };

static struct {
    float theta[TAPS], x[2 * N], filtered[2 * N], r[2 * N], power, largest;
    int at;
} s;

void afdr_init(afdr_state *unused)
{
    (void)unused;
    memset(&s, 0, sizeof s);
}

int afdr_step(afdr_state *unused, const float *y, int active, float *r)
{
    (void)unused, (void)active;
    const float w = y[0] - dot(PATH[0][0], s.r + s.at, LAGS), filtered = dot(PATH[0][0], s.x + s.at, LAGS);
    const float x_left = s.x[s.at + TAPS - 1], filtered_left = s.filtered[s.at + TAPS - 1];
    const int at = s.at = (s.at ? s.at : N) - 1;

    s.x[at] = s.x[at + N] = y[1];
    s.filtered[at] = s.filtered[at + N] = filtered;
    s.power += filtered * filtered - filtered_left * filtered_left;
    const float step = STEP_SIZE / (REGULARISATION + s.power) * (w + dot(s.theta, s.filtered + at, TAPS));
    for (int j = 0; j < TAPS; j++) s.theta[j] -= step * s.filtered[at + j];
    s.largest = largest_of(s.x + at, TAPS, x_left, s.largest);
    s.r[at] = s.r[at + N] = r[0] = clipped(dot(s.theta, s.x + at, TAPS), BETA * s.largest);
    return 0;
}
