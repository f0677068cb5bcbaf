/* An exported controller on a rig: a plant and a controller K in double precision, wired as the header says. */
#include <math.h>
#include <stddef.h>

#include "afdr.h"

enum { N_Y = AFDR_OUTPUTS, N_R = AFDR_COMMANDS, MOST = 400 };

typedef struct {
    int states, inputs, outputs;
    const double *matrix; /* [A B; C D] */
} system;

static void rows_times(const system *sys, int first, int count, const double *x, const double *u, double *result)
{
    for (int i = 0; i < count; i++) {
        const double *row = sys->matrix + (first + i) * (sys->states + sys->inputs);
        result[i] = 0;
        for (int j = 0; j < sys->states; j++) result[i] += row[j] * x[j];
        for (int j = 0; u && j < sys->inputs; j++) result[i] += row[sys->states + j] * u[j];
    }
}

static void advance(const system *sys, double *x, const double *u)
{
    double next[MOST];
    rows_times(sys, 0, sys->states, x, u, next);
    for (int i = 0; i < sys->states; i++) x[i] = fabs(next[i]) < 1e-200 ? 0 : next[i];
}

#ifdef NO_LEARNER
/* The commands are the learner's, as they stand. */
static int step(afdr_state *state, const afdr_real *y, const double *command, int active, afdr_real *r)
{
    for (int i = 0; i < N_R; i++) r[i] = command ? (afdr_real)command[i] : 0;
    return afdr_limit(state, y, r, active, r);
}
#else
/* Overwrite what has been learnt, so that the second tap asks for `command` times the size of the last w. */
static void sabotage(afdr_state *state, const double *command)
{
    const size_t width = sizeof state->theta / sizeof *state->theta / N_R;
    for (size_t j = 0; j < N_R * width; j++) state->theta[j] = 0;
    for (size_t i = 0; i < N_R; i++) state->theta[i * width + N_Y] = (afdr_real)(state->estimate[0] < 0 ? -command[i] : command[i]);
}

static int step(afdr_state *state, const afdr_real *y, const double *command, int active, afdr_real *r)
{
    if (command) sabotage(state, command);
    return afdr_step(state, y, active, r);
}
#endif

/* The signals have a row for each step. `commands` may be NULL. With `holds_y`, K gets the last good y when one is lost.
 * The actuators stop at `most`, and the code is told of that. */
void run(const system *plant, const system *K, int r_is_input, int holds_y, double most, long steps, const double *d,
         const double *commands, const char *active, const char *lost, double *ys, double *ws, double *rs)
{
    static afdr_state state;
    double x[MOST] = {0}, x_K[MOST] = {0}, error[N_Y], u[MOST];
    afdr_real y[N_Y], last[N_Y] = {0}, r[N_R], excess[AFDR_ACTUATORS];
    afdr_init(&state);
    for (long k = 0; k < steps; k++, ys += N_Y, ws += N_Y, rs += N_R) {
        rows_times(plant, plant->states, N_Y, x, NULL, ys);
        for (int o = 0; o < N_Y; o++) {
            ys[o] += d[k * N_Y + o];
            y[o] = lost[k] ? (afdr_real)NAN : (afdr_real)ys[o];
        }
        if (step(&state, y, commands ? commands + k * N_R : NULL, active[k], r) < 0) {
            afdr_predicted_y(&state, y);
            for (int o = 0; holds_y && o < N_Y; o++) y[o] = last[o];
        }
        for (int i = 0; i < N_R; i++) rs[i] = (double)r[i];
        for (int o = 0; o < N_Y; o++) {
            last[o] = y[o];
            ws[o] = (double)state.estimate[o];
            error[o] = (r_is_input ? 0 : rs[o]) - (double)y[o];
        }
        rows_times(K, K->states, K->outputs, x_K, error, u);
        for (int i = 0; r_is_input && i < N_R; i++) u[i] += rs[i];
        for (int i = 0; i < AFDR_ACTUATORS; i++) {
            const double asked = u[i];
            u[i] = fmax(fmin(asked, most), -most);
            excess[i] = (afdr_real)(u[i] - asked);
        }
        afdr_applied(&state, excess);
        advance(K, x_K, error);
        advance(plant, x, u);
    }
}
