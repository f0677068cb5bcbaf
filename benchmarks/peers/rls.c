/* The exported algorithm in plain C, for feedback: a modal internal model, a copy of it for each pair of a command and
 * a sensor, RLS in Bierman's form, and the peak filter. Unlike the exported code, it does not compensate its sums. */
#include "plain.h"

enum { N_Y = AFDR_OUTPUTS, N_R = AFDR_COMMANDS, WIDTH = TAPS * N_Y, SIZE = N_R * WIDTH, STATES = 2 * MODES };

static struct {
    float theta[SIZE], window[WIDTH], phi[N_Y][SIZE], U[SIZE * (SIZE - 1) / 2], D[SIZE];
    float model[STATES], copies[N_R][N_Y][STATES];
} s;

void afdr_init(afdr_state *unused)
{
    (void)unused;
    memset(&s, 0, sizeof s);
    for (int j = 0; j < SIZE; j++) s.D[j] = INITIAL_COVARIANCE;
}

/* Step the modes, driven by `count` inputs from `first` on. */
static inline void advance(float *x, const float *u, int first, int count)
{
    for (int m = 0; m < MODES; m++) {
        const float a = x[2 * m], b = x[2 * m + 1];
        x[2 * m] = A[m][0] * a + A[m][1] * b + dot(B[2 * m] + first, u, count);
        x[2 * m + 1] = A[m][2] * a + A[m][3] * b + dot(B[2 * m + 1] + first, u, count);
    }
}

static inline void shift(float *line)
{
    for (int j = WIDTH - 1; j >= N_Y; j--) line[j] = line[j - N_Y];
}

static void absorb(const float *phi, float w)
{
    float gain[SIZE], alpha = 1, *u = s.U;
    for (int j = 0; j < SIZE; u += j, j++) {
        const float f = phi[j] + dot(u, phi, j), v = s.D[j] * f, before = alpha, p = f / before;
        alpha += f * v;
        s.D[j] *= before / alpha;
        for (int i = 0; i < j; i++) {
            const float old = u[i];
            u[i] = old - gain[i] * p;
            gain[i] += old * v;
        }
        gain[j] = v;
    }
    const float step = (w + dot(phi, s.theta, SIZE)) / alpha;
    for (int j = 0; j < SIZE; j++) s.theta[j] -= step * gain[j];
}

int afdr_step(afdr_state *unused, const float *y, int active, float *r)
{
    float largest = 0;
    (void)unused, (void)active;

    shift(s.window);
    for (int o = 0; o < N_Y; o++) s.window[o] = y[o] - dot(C[o], s.model, STATES);
    for (int i = 0; i < N_R; i++) {
        for (int o = 0; o < N_Y; o++) shift(s.phi[o] + i * WIDTH);
        for (int j = 0; j < N_Y; j++) {
            for (int o = 0; o < N_Y; o++) s.phi[o][i * WIDTH + j] = dot(C[o], s.copies[i][j], STATES);
            advance(s.copies[i][j], s.window + j, i, 1);
        }
    }
    for (int o = 0; o < N_Y; o++) absorb(s.phi[o], s.window[o]);
    for (int j = 0; j < WIDTH; j++) largest = fabsf(s.window[j]) > largest ? fabsf(s.window[j]) : largest;
    for (int i = 0; i < N_R; i++) r[i] = clipped(dot(s.theta + i * WIDTH, s.window, WIDTH), BETA * largest);
    advance(s.model, r, 0, N_R);
    return 0;
}
