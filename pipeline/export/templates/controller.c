{% from "linear.j2" import routine with context %}
{% set newest = "0" if n.is_warped else "state->slot * N_S" %}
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
#include <stdbool.h>
#include <string.h>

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
    N_MEASURED = {{ n.n_y + n.n_x }}, /* the sensors and the references */
    N_Y = {{ P }}_SENSORS,
    N_S = {{ n.n_s }},
    FIRST_S = {{ n.first_s }}, /* among the estimates */
{% if learner %}
    ROWS = {{ "N_Y + " ~ P ~ "_COMMANDS" if "effort" in systems else "N_Y" }}, /* of the regressors */
    WIDTH = {{ n.width }}, /* of the window, and of a row of theta */
    LINE = {{ n.line }}, /* the part of that which is the delay line */
    SIZE = {{ n.size }}, /* of theta */
{% endif %}
{% if n.orders %}
    N_ORDERS = {{ n.orders }},
    OSCILLATORS = {{ n.held - 2 * n.orders }}, /* their place in a window */
{% endif %}
    SLOTS = {{ n.slots }}, /* the latest samples that count */
    N_R = {{ P }}_COMMANDS
};

typedef enum { NOT_MEASURED, OFF, ON } mode;

{% for name, value in numbers.items() %}
static const real {{ name }} = {{ value | real }};
{% endfor %}
{% if n.orders %}
static const real ORDERS[] = {{ design.rule.basis.orders | reals }};
{% endif %}
{% set body %}
/* ---- The linear systems, with their numbers ---- */

{% for each in routines %}
{{ routine(each) }}
{% endfor %}
{% for template in learner %}
{% include template %}
{% endfor %}
{{ "\n" if learner }}/* ---- The safety filter ---- */

{% include safety_filter %}

/* ---- One step ---- */

{% if design.keeps_excess_apart %}
/* Give what the commands and the actuator's excess have done to y, by the model. It has no feedthrough. */
static void effect_on_y(const {{ p }}_state *state, real *effect, real *missed)
{
    model_output(&state->model, effect);
    if (state->has_missed != 0) {
        model_output(&state->missed_model, missed);
        for (int32_t o = 0; o < N_MEASURED; o++) {
            effect[o] += missed[o];
        }
    }
}

{% endif %}
/* Estimate the disturbance from y, and move on to the next slot. */
static mode measure({{ p }}_state *state, const real *y, bool is_active)
{
    real w[N_MEASURED];
    mode now = is_active ? ON : OFF;

{% if design.keeps_excess_apart %}
    effect_on_y(state, state->effect, state->missed);
{% else %}
    model_output(&state->model, state->effect);
{% endif %}
    for (int32_t o = 0; o < N_MEASURED; o++) {
        w[o] = y[o] - state->effect[o];
    }
    if (isfinite(dot(w, w, N_MEASURED)) != 0) {
        for (int32_t o = 0; o < N_MEASURED; o++) {
            state->estimate[o] = w[o];
        }
    } else { /* time still passes, so go on with the last estimate: a 0 would be a jolt */
        now = NOT_MEASURED;
    }
    state->slot = ((state->slot > 0) ? state->slot : SLOTS) - 1;
    return now;
}

/* Make the wanted command safe, and tell the estimator of it. Return the step's status. */
static int act({{ p }}_state *state, mode now, const real *wanted, real *r)
{
    int status = 0;

    for (int32_t i = 0; i < N_R; i++) {
        r[i] = wanted[i];
    }
    limit(state, now, r);
    model_advance(&state->model, r, state->next);
{% if design.keeps_excess_apart %}
    if (state->has_missed != 0) {
        const real none[N_R] = {0};
        model_advance(&state->missed_model, none, state->next);
    }
{% endif %}
    for (int32_t i = 0; i < N_R; i++) {
        if (r[i] != wanted[i]) {
            status = 1;
        }
    }
    return (now == NOT_MEASURED) ? -1 : status;
}

/* ---- The interface ---- */

void {{ p }}_init({{ p }}_state *state)
{
    (void)memset(state, 0, sizeof(*state)); /* in IEEE 754, that is 0.0 */
{% for field in fields if field.initial != "0" %}
    for (int32_t i = 0; i < {{ field.shape[0] }}; i++) {
        state->{{ field.name }}[i] = {{ field.initial }};
    }
{% endfor %}
}

{% if learner %}
int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r)
{
    real wanted[N_R] = {0};
{% if n.orders %}
    const bool has_angle = oscillate(state, y[N_MEASURED]);
{% endif %}
    const mode now = measure(state, y, {{ "(active != 0) && has_angle" if n.orders else "active != 0" }});

    take_in(state);
    learn(state, {{ "(now != NOT_MEASURED) && has_angle" if n.orders else "now != NOT_MEASURED" }});
    for (int32_t i = 0; (now == ON) && (i < N_R); i++) {
        wanted[i] = times_theta(state, i, state->window);
    }
{% if n.orders %}
    const int status = act(state, now, wanted, r);
    return (has_angle || (status < 0)) ? status : 2;
{% else %}
    return act(state, now, wanted, r);
{% endif %}
}
{% else %}
void {{ p }}_estimate(const {{ p }}_state *state, const {{ p }}_real *y, {{ p }}_real *w)
{
    real effect[N_MEASURED];
{% if design.keeps_excess_apart %}
    real missed[N_MEASURED];

    effect_on_y(state, effect, missed);
{% else %}

    model_output(&state->model, effect);
{% endif %}
    for (int32_t o = 0; o < N_MEASURED; o++) {
        w[o] = y[o] - effect[o];
    }
}

int {{ p }}_limit({{ p }}_state *state, const {{ p }}_real *y, const {{ p }}_real *wanted, int active, {{ p }}_real *r)
{
    real asked[N_R] = {0}; /* a copy, so that `wanted` and r may be one array */
    const mode now = measure(state, y, active != 0);

    for (int32_t i = 0; (now == ON) && (i < N_R); i++) {
        asked[i] = wanted[i];
    }
    return act(state, now, asked, r);
}
{% endif %}

void {{ p }}_predicted_y(const {{ p }}_state *state, {{ p }}_real *y)
{
    for (int32_t o = 0; o < N_MEASURED; o++) {
        y[o] = state->effect[o] + state->estimate[o];
    }
{% if n.orders %}
    y[N_MEASURED] = state->shaft[0];
{% endif %}
}
{% if design.actuators %}

void {{ p }}_applied({{ p }}_state *state, const {{ p }}_real *excess)
{
    if (isfinite(dot(excess, excess, {{ P }}_ACTUATORS)) != 0) { /* a NaN would never leave the state */
{% if design.keeps_excess_apart %}
        for (int32_t i = 0; i < {{ P }}_ACTUATORS; i++) {
            if (excess[i] != {{ zero }}) {
                state->has_missed = 1;
            }
        }
{% endif %}
        model_add(&state->{{ "missed_model" if design.keeps_excess_apart else "model" }}, excess);
    }
}
{% endif %}
{% endset %}

/* ---- Arithmetic ---- */

{% include "arithmetic.c" %}
{{ body -}}
