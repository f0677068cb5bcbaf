/* {{ mark }}. Do not edit it: the proof in {{ p }}.h is for these numbers.
 *
 * Each step estimates the disturbance as w = y - T r, where T is the model's path from r to y. The
 * learner adapts an FIR filter to cancel w, and the safety filter limits what that asks for.
 * The FIR filter's input s is {{ {"feedback": "w", "feedforward": "the like estimate of the references", "hybrid": "w, and then the like estimate of the references"}[design.plan.loop.structure] }}. */
#include "{{ p }}.h"

#include <float.h>
#include <math.h>

#if {{ P }}_EXPORT_ID != {{ export_id }}UL
#error "{{ p }}.h is from another export than this file. Take all the files from one."
#endif

#if FLT_RADIX != 2 || {{ precision.limits }}_MANT_DIG != {{ precision.digits }} || {{ precision.limits }}_MAX_EXP != {{ precision.most_exponent }}
#error "This code needs a {{ precision.c_type }} of IEEE 754's {{ precision.name }} precision. Export it with another --precision."
#endif
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) \
    || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This code must see NaN and infinity, and keep its sums in order. Compile it without -ffast-math or its parts."
#endif
#if defined(__clang__) && __clang_major__ >= 13
/* Clang has no macro for -ffp-model=fast and the like, but it refuses the first pragma with them.
 * On a target where it ignores that pragma, the last one keeps the sums in order. */
#pragma clang diagnostic push
#pragma clang diagnostic ignored "-Wignored-pragmas"
#pragma float_control(except, on, push) /* an error here means: compile without fast or unsafe math */
#pragma float_control(pop)
#pragma clang diagnostic pop
#pragma clang fp reassociate(off)
#endif

typedef {{ p }}_real real;

enum {
    N_MEASURED = {{ P }}_OUTPUTS,
    N_Y = {{ P }}_SENSORS,
    N_S = {{ n.n_s }},
    FIRST_S = {{ n.first_s }}, /* among the estimates */
    N_R = {{ P }}_COMMANDS,
    WIDTH = {{ n.width }}, /* of the window */
    SIZE = N_R * WIDTH, /* of theta */
    ROWS = {{ "N_Y + N_R" if "EFFORT" in numbers else "N_Y" }} /* of the regressors */
};

typedef enum { NOT_MEASURED, OFF, ON } mode;

/* The entries of [A B; C D] that are not 0. Those of row i begin at starts[i]. A copy of the
 * system is an array x of its states, followed by its N_R inputs. */
typedef struct {
    int states, outputs;
    const {{ index_type }} *starts, *columns;
    const real *values;
} linear;

/* ---- The design ---- */

{% for name, value in numbers.items() %}
static const real {{ name }} = {{ value | real }};
{% endfor %}
{% for name, table in tables.items() %}

static const {{ index_type }} {{ name }}_STARTS[] = {{ table.starts | integers }};
static const {{ index_type }} {{ name }}_COLUMNS[] = {{ table.columns | integers }};
static const real {{ name }}_VALUES[] = {{ table.values | reals }};
static const linear {{ name }} = { {{- table.states }}, {{ table.outputs }}, {{ name }}_STARTS, {{ name }}_COLUMNS, {{ name }}_VALUES};
{% endfor %}

/* ---- Vectors and linear systems ---- */

static void fill(real *x, long n, real value)
{
    for (long i = 0; i < n; i++) x[i] = value;
}

static void copy(real *target, const real *source, int n)
{
    for (int i = 0; i < n; i++) target[i] = source[i];
}

static real dot(const real *a, const real *b, int n)
{
    real sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* Take a sample into one channel of a delay line, whose taps are x[0], x[N_S], and so on. */
static void delay(real *x, real newest)
{
{% if "WARP" in numbers %}
    real last = x[0]; /* each section is the all-pass (1/z - WARP)/(1 - WARP/z) */
    x[0] = newest;
    for (int i = N_S; i < WIDTH; i += N_S) {
        const real own = x[i];
        x[i] = last + WARP * (own - x[i - N_S]);
        last = own;
    }
{% else %}
    for (int i = WIDTH - N_S; i > 0; i -= N_S) x[i] = x[i - N_S];
    x[0] = newest;
{% endif %}
}

static real row_times(const linear *sys, int row, const real *x)
{
    real sum = 0;
    for (long k = sys->starts[row]; k < sys->starts[row + 1]; k++) sum += sys->values[k] * x[sys->columns[k]];
    return sum;
}

/* Apply the input u, and set y = C x + D u. */
static void respond(const linear *sys, real *x, const real *u, real *y)
{
    copy(x + sys->states, u, N_R);
    for (int o = 0; o < sys->outputs; o++) y[o] = row_times(sys, sys->states + o, x);
}

/* Set x = A x + B u. */
static void advance(const linear *sys, real *x, const real *u, real *scratch)
{
    copy(x + sys->states, u, N_R);
    for (int i = 0; i < sys->states; i++) scratch[i] = row_times(sys, i, x);
    copy(x, scratch, sys->states);
}

/* ---- The learner ---- */

{% if precision.needs_carries %}
/* Kahan's sum. After a million steps, a change can be too small for a float to take in. */
static void add(real *sum, real *carry, real amount)
{
    const real owed = amount + *carry, total = *sum + owed;
    *carry = owed - (total - *sum);
    *sum = total;
}

{% endif %}
/* Pass channel j of s through one copy of a system, from its input i. */
static void filter({{ p }}_state *state, const linear *sys, real *x, int i, int j, real *y)
{
    real u[N_R] = {0};
    u[i] = state->window[j];
    respond(sys, x, u, y);
    advance(sys, x, u, state->scratch);
}

/* With theta held constant, y would have been regressors * theta + w. Only the newest tap's
 * regressors are filtered. Those of the older taps are the same numbers, down the delay line. */
static void take_in({{ p }}_state *state, const real *s)
{
    for (int j = 0; j < N_S; j++) delay(state->window + j, s[j]);
    for (int i = 0; i < N_R; i++) {
        for (int j = 0; j < N_S; j++) {
            real y[ROWS];
            filter(state, &MODEL, state->through_model[i * N_S + j], i, j, y);
{% if "EFFORT" in numbers %}
            real u[N_R];
            filter(state, &SHAPE, state->through_weight[i * N_S + j], i, j, u);
            for (int o = 0; o < N_R; o++) y[N_Y + o] = EFFORT * row_times(&GAIN, o, u);
{% endif %}
            for (int row = 0; row < ROWS; row++) delay(state->regressors[row] + i * WIDTH + j, y[row]);
        }
    }
}

/* What one row of the regressors predicts, and the learner wants to be 0. */
static real residual(const {{ p }}_state *state, int row)
{
    return dot(state->regressors[row], state->theta, SIZE) + (row < N_Y ? state->estimate[row] : 0);
}

{% include learner %}

/* ---- The safety filter ---- */

{% include safety_filter %}

/* ---- The interface ---- */
{% set estimator = "ESTIMATOR" if "ESTIMATOR" in tables else "MODEL" %}

void {{ p }}_init({{ p }}_state *state)
{
{% for field in fields %}
{% if not field.shape %}
    state->{{ field.name }} = 0;
{% elif field.shape | length == 1 %}
    fill(state->{{ field.name }}, {{ field.shape[0] }}, {{ field.initial }});
{% else %}
    for (int i = 0; i < {{ field.shape[0] }}; i++) fill(state->{{ field.name }}[i], {{ field.shape[1] }}, 0);
{% endif %}
{% endfor %}
}

int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r)
{
    real w[N_MEASURED], wanted[N_R] = {0};
    mode now = active ? ON : OFF;
    int changed = 0;

    respond(&{{ estimator }}, state->model, wanted, state->effect); /* it has no feedthrough */
    for (int o = 0; o < N_MEASURED; o++) w[o] = y[o] - state->effect[o];
    if (isfinite(dot(w, w, N_MEASURED))) copy(state->estimate, w, N_MEASURED);
    else now = NOT_MEASURED; /* time still passes, so go on with the last estimate: a 0 would be a jolt */

    take_in(state, state->estimate + FIRST_S);
    if (now != NOT_MEASURED) learn(state);
    for (int i = 0; now == ON && i < N_R; i++) wanted[i] = dot(state->theta + i * WIDTH, state->window, WIDTH);

    copy(r, wanted, N_R);
    limit(state, now, r);
    advance(&{{ estimator }}, state->model, r, state->scratch);
    for (int i = 0; i < N_R; i++) changed |= r[i] != wanted[i];
    return now == NOT_MEASURED ? -1 : changed;
}

void {{ p }}_predicted_y(const {{ p }}_state *state, {{ p }}_real *y)
{
    for (int o = 0; o < N_MEASURED; o++) y[o] = state->effect[o] + state->estimate[o];
}
{% if design.excess %}

void {{ p }}_applied({{ p }}_state *state, const {{ p }}_real *excess)
{
    if (!isfinite(dot(excess, excess, {{ P }}_ACTUATORS))) return; /* a NaN would never leave the state */
    for (int i = 0; i < EXCESS.outputs; i++) state->model[i] += row_times(&EXCESS, i, excess);
}
{% endif %}
