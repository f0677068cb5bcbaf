/* Plain multichannel filtered-x LMS, for one reference. It learns from y itself, so it has no internal model and no
 * residual to form, and it has no safety filter. That is about half the arithmetic of the exported code. */
#include "plain.h"

enum { N_Y = AFDR_OUTPUTS - 1, N_R = AFDR_COMMANDS, N = TAPS > LAGS + 1 ? TAPS : LAGS + 1 };

static struct {
    float theta[N_R][TAPS], x[2 * N], filtered[N_R][N_Y][2 * N];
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
    const int at = s.at = (s.at ? s.at : N) - 1;

    s.x[at] = s.x[at + N] = y[N_Y];
    for (int i = 0; i < N_R; i++) {
        for (int o = 0; o < N_Y; o++) {
            const float step = STEP_SIZE / (10 * REGULARISATION) * y[o];
            s.filtered[i][o][at] = s.filtered[i][o][at + N] = dot(PATH[o][i], s.x + at + 1, LAGS);
            for (int j = 0; j < TAPS; j++) s.theta[i][j] -= step * s.filtered[i][o][at + j];
        }
        r[i] = dot(s.theta[i], s.x + at, TAPS);
    }
    return 0;
}
