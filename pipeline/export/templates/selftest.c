/* {{ mark }}. Run it on the target, built as the product is.
 *
 * To call {{ p }}_selftest from firmware of your own, define {{ P }}_NO_MAIN. It then needs no stdio. */
#include "{{ p }}.h"

#include <float.h>
#include <math.h>

#include "{{ p }}_vectors.h"

#if {{ P }}_EXPORT_ID != {{ export_id }}UL
#error "{{ p }}.h is from another export than this file. Take all the files from one."
#endif

enum { N_Y = {{ P }}_OUTPUTS, N_MEASURED = {{ P }}_SENSORS + {{ P }}_REFERENCES }; /* any angle comes last in y */
enum { N_R = {{ P }}_COMMANDS, N_E = {{ design.actuators }}, SIZE = {{ n.size }} };

static const double TOLERANCE = {{ design.tolerance }}; /* of a signal's error over that signal, as root mean squares */

static {{ p }}_state state; /* these may be too large for the stack */
static {{ p }}_real commands[STEPS][N_R];

typedef struct {
    double error, size;
} comparison;

static void compare(comparison *sums, double found, double expected)
{
    sums->error += (found - expected) * (found - expected);
    sums->size += expected * expected;
}

static int agrees(comparison sums)
{
    return sums.error <= TOLERANCE * TOLERANCE * sums.size;
}

/* The loop is closed through the model. Recorded measurements would not answer to r, and so the
 * smallest difference would grow. */
static int follows_python(void)
{
    comparison of_r = {0, 0}, of_y = {0, 0};
    for (long k = 0; k < STEPS; k++) {
        {{ p }}_real y[N_Y], measured[N_Y], predicted[N_Y];
        for (int o = 0; o < N_Y; o++) {
            double sum = (double)GIVEN[k * N_Y + o];
            for (long lag = 1; lag <= k && o < N_MEASURED; lag++) {
                const {{ p }}_real *response = IMPULSE + (lag * N_MEASURED + o) * (N_R + N_E);
                for (int i = 0; i < N_R; i++) sum += (double)response[i] * (double)commands[k - lag][i];
{% if design.actuators %}
                for (int i = 0; i < N_E; i++) sum += (double)response[N_R + i] * (double)EXCESS[(k - lag) * N_E + i];
{% endif %}
            }
            y[o] = ({{ p }}_real)sum;
            measured[o] = LOST[k] ? ({{ p }}_real)NAN : y[o];
        }
{% if learner %}
        if (({{ p }}_step(&state, measured, ACTIVE[k], commands[k]) < 0) != LOST[k]) return 0;
{% else %}
        {{ p }}_estimate(&state, y, predicted);
        for (int o = 0; o < N_Y; o++) compare(&of_y, (double)predicted[o], (double)GIVEN[k * N_Y + o]);
        if (({{ p }}_limit(&state, measured, WANTED + k * N_R, ACTIVE[k], commands[k]) < 0) != LOST[k]) return 0;
{% endif %}
        {{ p }}_predicted_y(&state, predicted);
{% if design.actuators %}
        {{ p }}_applied(&state, EXCESS + k * N_E);
{% endif %}
        for (int i = 0; i < N_R; i++) compare(&of_r, (double)commands[k][i], (double)EXPECTED[k * N_R + i]);
        for (int o = 0; o < N_MEASURED; o++) compare(&of_y, (double)predicted[o], (double)y[o]);
    }
    return agrees(of_r) && agrees(of_y);
}

static int survives({{ p }}_real bad)
{
    {{ p }}_real y[N_Y] = {0}, r[N_R]{{ ", excess[N_E] = {0}" if design.actuators else "" }};
    int passed;
    {{ p }}_init(&state);
    y[N_MEASURED - 1] = bad;
    passed = {{ p }}_{{ "step(&state, y" if learner else "limit(&state, y, WANTED" }}, 1, r) < 0;
    for (int i = 0; i < N_R; i++) passed &= r[i] == 0;
{% if design.actuators %}
    excess[N_E - 1] = bad;
    {{ p }}_applied(&state, excess);
{% endif %}
{% if learner %}
    passed &= {{ p }}_step(&state, GIVEN, 1, r) >= 0;
    for (int j = 0; j < SIZE; j++) passed &= isfinite(state.theta[j]) != 0;
{% else %}
    passed &= {{ p }}_limit(&state, GIVEN, WANTED, 1, r) >= 0;
{% endif %}
    return passed;
}

/* From rest, the first command is at most a known gain times the first estimates. */
static int holds_back({{ p }}_real coefficient)
{
    const double gain = {{ first_gain }} * (1 + TOLERANCE);
    {{ p }}_real r[N_R];
    double power = {{ n.orders }};
    int passed = 1;
    {{ p }}_init(&state);
{% if learner %}
    for (int j = 0; j < SIZE; j++) state.theta[j] = coefficient;
    {{ p }}_step(&state, GIVEN, 1, r);
{% else %}
    for (int i = 0; i < N_R; i++) r[i] = coefficient;
    {{ p }}_limit(&state, GIVEN, r, 1, r);
{% endif %}
    for (int o = {{ first_inputs.start }}; o < {{ first_inputs.stop }}; o++) power += (double)GIVEN[o] * (double)GIVEN[o];
    for (int i = 0; i < N_R; i++) passed &= (double)r[i] * (double)r[i] <= gain * gain * power;
    return passed;
}

{% if precision.needs_carries and learner %}
/* A compiler that reorders sums turns every carry of Kahan's into 0, and learning then stalls after hours. */
static int keeps_carries(void)
{
    {{ p }}_real r[N_R];
    int changes = 0;

    {{ p }}_init(&state);
    for (long k = 0; k < STEPS; k++) {
        const {{ p }}_real before = state.theta[0];
        {{ p }}_step(&state, GIVEN + k * N_Y, 0, r);
        if (state.theta_carry[0] != 0) return 1;
        changes += state.theta[0] != before;
    }
    return changes < 30; /* so few sums can all be exact */
}

{% endif %}
/* Return the number of the first check that fails, or 0. */
int {{ p }}_selftest(void)
{
    if ({{ precision.limits }}_MANT_DIG != {{ precision.digits }}) return 1;
    if (!survives(({{ p }}_real)NAN) || !survives(({{ p }}_real)INFINITY)) return 3;
    {{ p }}_init(&state);
    if (!follows_python()) return 2;
    if (!holds_back(({{ p }}_real)NAN) || !holds_back(({{ p }}_real)INFINITY) || !holds_back({{ far_too_much | real }})) return 4;
{% if precision.needs_carries and learner %}
    if (!keeps_carries()) return 5;
{% endif %}
    return 0;
}

#ifndef {{ P }}_NO_MAIN
#include <stdio.h>

int main(void)
{
    static const char *const RESULTS[] = {
        "passed",
        "FAILED: this compiler's {{ precision.c_type }} does not have {{ precision.digits }} significant bits",
        "FAILED: the commands or predictions differ from the Python controller's",
        "FAILED: a measurement or an excess that is not finite was not turned away",
        "FAILED: a failed learner got past the filter",
        "FAILED: the compiler has reordered sums; compile without fast or unsafe math",
    };
    const int result = {{ p }}_selftest();
    printf("{{ p }} self-test %s\n", RESULTS[result]);
    return result;
}
#endif
