/* {{ mark }}. Do not edit it: the proof in {{ p }}.h is for these numbers.
 *
 * Each step estimates the disturbance as w = y - T r, where T is the model's path from r to y. The
{% if learner %}
 * learner adapts an FIR filter to cancel w, and the safety filter limits what that asks for.
{% else %}
 * safety filter limits what your own learner asks for.
{% endif %}
 * The learner's input s is {{ {"feedback": "w", "feedforward": "the like estimate of the references", "hybrid": "w, and then the like estimate of the references"}[design.plan.loop.structure] }}. */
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
    N_MEASURED = {{ P }}_SENSORS + {{ P }}_REFERENCES,
    N_Y = {{ P }}_SENSORS,
    N_S = {{ n.n_s }},
    FIRST_S = {{ n.first_s }}, /* among the estimates */
    N_R = {{ P }}_COMMANDS,
{% if learner %}
    SIZE = {{ n.size }}, /* of theta */
    ROWS = {{ "N_Y + N_R" if "EFFORT" in numbers else "N_Y" }}, /* of the regressors */
{% endif %}
{% if n.orders %}
    N_ORDERS = {{ n.orders }},
{% endif %}
    LINE = {{ n.line }}, /* the part of the window that is the delay line */
    WIDTH = {{ n.width }} /* of the window */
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

{% for name, value in numbers.items() if not (name == "BETA" and design.factor) %}
static const real {{ name }} = {{ value | real }};
{% endfor %}
{% if n.orders %}
static const real ORDERS[] = {{ design.rule.basis.orders | reals }};
{% endif %}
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

{% if n.line %}
/* Take a sample into one channel of a delay line, whose taps are x[0], x[N_S], and so on. */
static void delay(real *x, real newest)
{
{% if "WARP" in numbers %}
    real last = x[0]; /* each section is the all-pass (1/z - WARP)/(1 - WARP/z) */
    x[0] = newest;
    for (int i = N_S; i < LINE; i += N_S) {
        const real own = x[i];
        x[i] = last + WARP * (own - x[i - N_S]);
        last = own;
    }
{% else %}
    for (int i = LINE - N_S; i > 0; i -= N_S) x[i] = x[i - N_S];
    x[0] = newest;
{% endif %}
}

{% endif %}
static real row_times(const linear *sys, int row, const real *x)
{
    real sum = 0;
    for (long k = sys->starts[row]; k < sys->starts[row + 1]; k++) sum += sys->values[k] * x[sys->columns[k]];
    return sum;
}

{% if learner or safety_filter == "filters/energy.c" %}
/* Apply the input u, and set y = C x + D u. */
static void respond(const linear *sys, real *x, const real *u, real *y)
{
    copy(x + sys->states, u, N_R);
    for (int o = 0; o < sys->outputs; o++) y[o] = row_times(sys, sys->states + o, x);
}

{% endif %}
/* Set x = A x + B u. */
static void advance(const linear *sys, real *x, const real *u, real *scratch)
{
    copy(x + sys->states, u, N_R);
    for (int i = 0; i < sys->states; i++) scratch[i] = row_times(sys, i, x);
    copy(x, scratch, sys->states);
}

{% if learner %}
/* ---- The learner ---- */
{% set seen = "weighted" if "ERROR_WEIGHT" in tables else "estimate" %}

{% if precision.needs_carries %}
/* Kahan's sum. After a million steps, a change can be too small for a float to take in. */
static void add(real *sum, real *carry, real amount)
{
    const real owed = amount + *carry, total = *sum + owed;
    *carry = owed - (total - *sum);
    *sum = total;
}

{% endif %}
/* Pass a sample through one copy of a system, from its input i. */
static void filter({{ p }}_state *state, const linear *sys, real *x, int i, real sample, real *y)
{
    real u[N_R] = {0};
    u[i] = sample;
    respond(sys, x, u, y);
    advance(sys, x, u, state->scratch);
}

/* Set y to the newest regressors of one input of the FIR filter, from command i. `which` numbers their
 * copies of T and of any W. The learner's cost sees `weighted`, which is that input through any error weight. */
static void regress({{ p }}_state *state, int which, int i, {{ "real input, " if "EFFORT" in numbers }}real weighted, real *y)
{
    filter(state, &MODEL, state->through_model[which], i, weighted, y);
{% if "EFFORT" in numbers %}
    real u[N_R];
    filter(state, &SHAPE, state->through_weight[which], i, input, u);
    for (int o = 0; o < N_R; o++) y[N_Y + o] = EFFORT * row_times(&GAIN, o, u);
{% endif %}
}

/* With theta held constant, y would have been regressors * theta + w. Only the newest tap's
 * regressors are filtered. Those of the older taps are the same numbers, down the delay line. */
static void take_in({{ p }}_state *state)
{
    real y[ROWS];
    int next = 0;

{% if "ERROR_WEIGHT" in tables %}
    for (int o = 0; o < N_MEASURED; o++)
        filter(state, &ERROR_WEIGHT, state->through_error_weight[o], 0, state->estimate[o], state->weighted + o);
{% if n.orders %}
    for (int j = LINE, o = N_MEASURED; j < WIDTH; j++, o++)
        filter(state, &ERROR_WEIGHT, state->through_error_weight[o], 0, state->window[j], state->weighted + o);
{% endif %}
{% endif %}
{% set input = "state->window[j], " if "EFFORT" in numbers else "" %}
    for (int i = 0; i < N_R; i++) {
{% if n.line %}
        for (int j = 0; j < N_S; j++) {
            regress(state, next++, i, {{ input }}state->{{ seen }}[FIRST_S + j], y);
            for (int row = 0; row < ROWS; row++) delay(state->regressors[row] + i * WIDTH + j, y[row]);
        }
{% endif %}
{% if n.orders %}
        for (int j = LINE; j < WIDTH; j++) { /* while the speed changes, the oscillators do not commute with T */
            regress(state, next++, i, {{ input }}state->{{ "weighted[N_MEASURED + j - LINE]" if "ERROR_WEIGHT" in tables else "window[j]" }}, y);
            for (int row = 0; row < ROWS; row++) state->regressors[row][i * WIDTH + j] = y[row];
        }
{% endif %}
    }
}

{% if n.orders %}
{% set has_fractions = fields | selectattr("name", "eq", "phase") | list %}
static real fraction_of(real turns)
{
    return turns - floor{{ precision.suffix }}(turns);
}

/* Set the oscillators. Return 0 if the angle is of no use: the shaft is then taken to keep its speed. */
static int oscillate({{ p }}_state *state, real turns)
{
    enum { ANGLE, SPEED, WAS_READ };
    real *shaft = state->shaft;
    const int is_usable = fabs{{ precision.suffix }}(turns) <= LARGEST_ANGLE; /* a larger one has lost its fraction */
    const real angle = fraction_of(is_usable ? turns : shaft[ANGLE] + shaft[SPEED]);
    const real wraps = shaft[WAS_READ] * rint{{ precision.suffix }}(shaft[ANGLE] - angle);

    shaft[SPEED] = shaft[WAS_READ] * (angle - shaft[ANGLE] + wraps);
    shaft[ANGLE] = angle;
    if (is_usable) shaft[WAS_READ] = 1;
    for (int i = 0; i < N_ORDERS; i++) {
{% if has_fractions %}
        state->phase[i] = fraction_of(state->phase[i] + wraps * fraction_of(ORDERS[i]));
{% endif %}
        const real radians = TWO_PI * fraction_of({{ "state->phase[i] + " if has_fractions }}ORDERS[i] * angle);
        state->window[LINE + 2 * i] = cos{{ precision.suffix }}(radians);
        state->window[LINE + 2 * i + 1] = sin{{ precision.suffix }}(radians);
    }
    return is_usable;
}

{% endif %}
/* What one row of the regressors predicts, and the learner wants to be 0. */
static real residual(const {{ p }}_state *state, int row)
{
    return dot(state->regressors[row], state->theta, SIZE) + (row < N_Y ? state->{{ seen }}[row] : 0);
}

{% include learner %}

{% endif %}
/* ---- The safety filter ---- */

{% include safety_filter %}

/* ---- One step ---- */
{% set estimator = "ESTIMATOR" if "ESTIMATOR" in tables else "MODEL" %}

/* One output of a copy of the estimator. It has no feedthrough. */
static real effect_on(int o, const real *x)
{
    return row_times(&{{ estimator }}, {{ estimator }}.states + o, x);
}

/* Estimate the disturbance from y, and move the window on. */
static mode measure({{ p }}_state *state, const real *y, int active)
{
    real w[N_MEASURED];
    mode now = active ? ON : OFF;

    for (int o = 0; o < N_MEASURED; o++) {
{% if keeps_excess_apart %}
        state->missed[o] = state->has_missed != 0 ? effect_on(o, state->missed_model) : 0;
        state->effect[o] = effect_on(o, state->model) + state->missed[o];
{% else %}
        state->effect[o] = effect_on(o, state->model);
{% endif %}
        w[o] = y[o] - state->effect[o];
    }
    if (isfinite(dot(w, w, N_MEASURED))) copy(state->estimate, w, N_MEASURED);
    else now = NOT_MEASURED; /* time still passes, so go on with the last estimate: a 0 would be a jolt */
{% if n.line %}
    for (int j = 0; j < N_S; j++) delay(state->window + j, state->estimate[FIRST_S + j]);
{% endif %}
    return now;
}

/* Make the wanted command safe, and tell the estimator of it. Return the step's status. */
static int act({{ p }}_state *state, mode now, const real *wanted, real *r)
{
    int changed = 0;
{% if keeps_excess_apart %}
    const real none[N_R] = {0};
{% endif %}

    copy(r, wanted, N_R);
    limit(state, now, r);
    advance(&{{ estimator }}, state->model, r, state->scratch);
{% if keeps_excess_apart %}
    if (state->has_missed != 0) advance(&{{ estimator }}, state->missed_model, none, state->scratch);
{% endif %}
    for (int i = 0; i < N_R; i++) changed |= r[i] != wanted[i];
    return now == NOT_MEASURED ? -1 : changed;
}

/* ---- The interface ---- */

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

{% if learner %}
int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r)
{
    real wanted[N_R] = {0};
{% if n.orders %}
    const int has_angle = oscillate(state, y[N_MEASURED]);
{% endif %}
    const mode now = measure(state, y, active{{ " && has_angle" if n.orders }});

    take_in(state);
{% if n.orders %}
    if (!has_angle) return act(state, now, wanted, r) < 0 ? -1 : 2;
{% endif %}
    if (now != NOT_MEASURED) learn(state);
    for (int i = 0; now == ON && i < N_R; i++) wanted[i] = dot(state->theta + i * WIDTH, state->window, WIDTH);
    return act(state, now, wanted, r);
}
{% else %}
void {{ p }}_estimate(const {{ p }}_state *state, const {{ p }}_real *y, {{ p }}_real *w)
{
    for (int o = 0; o < N_MEASURED; o++) {
{% if keeps_excess_apart %}
        w[o] = y[o] - (effect_on(o, state->model) + (state->has_missed != 0 ? effect_on(o, state->missed_model) : 0));
{% else %}
        w[o] = y[o] - effect_on(o, state->model);
{% endif %}
    }
}

int {{ p }}_limit({{ p }}_state *state, const {{ p }}_real *y, const {{ p }}_real *wanted, int active, {{ p }}_real *r)
{
    real asked[N_R] = {0}; /* a copy, so that `wanted` and r may be one array */
    const mode now = measure(state, y, active);

    if (now == ON) copy(asked, wanted, N_R);
    return act(state, now, asked, r);
}
{% endif %}

void {{ p }}_predicted_y(const {{ p }}_state *state, {{ p }}_real *y)
{
    for (int o = 0; o < N_MEASURED; o++) y[o] = state->effect[o] + state->estimate[o];
{% if n.orders %}
    y[N_MEASURED] = state->shaft[0];
{% endif %}
}
{% if design.excess %}

void {{ p }}_applied({{ p }}_state *state, const {{ p }}_real *excess)
{
    if (!isfinite(dot(excess, excess, {{ P }}_ACTUATORS))) return; /* a NaN would never leave the state */
{% if keeps_excess_apart %}
    for (int i = 0; i < {{ P }}_ACTUATORS; i++) state->has_missed = excess[i] != 0 ? 1 : state->has_missed;
{% endif %}
    for (int i = 0; i < EXCESS.outputs; i++) state->{{ "missed_model" if keeps_excess_apart else "model" }}[i] += row_times(&EXCESS, i, excess);
}
{% endif %}
