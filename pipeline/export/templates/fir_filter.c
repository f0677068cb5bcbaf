{% from "sums.j2" import dot with context %}
{% set has_effort, has_error_weight = "effort" in systems, "error_weight" in systems %}
/* ---- The FIR filter and its regressors ---- */

/* The window, and each row of its regressors, is a delay line with N_S channels to a tap{{ ", and then the oscillators" if n.orders }}. */
{% if n.line and n.is_warped %}
/* Take a sample into channel j. Each section is the all-pass (1/z - WARP)/(1 - WARP/z). */
static void delay(real *line, int32_t j, real sample)
{
    real last = line[j];
    line[j] = sample;
    for (int32_t i = j + N_S; i < LINE; i += N_S) {
        const real own = line[i];
        line[i] = last + (WARP * (own - line[i - N_S]));
        last = own;
    }
}

{% elif n.line %}
/* It is a ring that holds each sample twice, so that from the newest on, it reads as one piece. */
static void delay(real *line, int32_t place, real sample)
{
    line[place] = sample;
    line[place + LINE] = sample;
}

{% endif %}
/* Multiply a window by the row of theta for command i. */
static real times_theta(const {{ p }}_state *state, int32_t i, const real *window)
{
    const real *theta = &state->theta[i * WIDTH];
{% set terms = [dot(n.line) ~ "(theta, &window[" ~ newest ~ "], LINE)"] * (n.line > 0) %}
    return {{ (terms + [dot(2 * n.orders) ~ "(&theta[LINE], &window[OSCILLATORS], 2 * N_ORDERS)"] * (n.orders > 0)) | join(" + ") }};
}

/* Give the newest regressors of the FIR filter's input j, by row and then by command.{{ "\n * The learner's cost sees `weighted`, which is that input through the error weight." if has_error_weight }} */
static void regress({{ p }}_state *state, int32_t j, const real *input, {{ "const real *weighted, " if has_error_weight }}real *y)
{
{% set seen = "weighted" if has_error_weight else "input" %}
{% if has_error_weight and not has_effort %}
    (void)input;
{% endif %}
    path_output(&state->path[j], {{ seen }}, y);
    path_advance(&state->path[j], {{ seen }}, state->next);
{% if has_effort %}
    effort_output(&state->effort[j], input, &y[N_Y * N_R]);
    effort_advance(&state->effort[j], input, state->next);
{% endif %}
}

{% if has_error_weight %}
static void weigh({{ p }}_state *state, int32_t o, const real *sample)
{
    error_weight_output(&state->error_weight[o], sample, &state->weighted[o]);
    error_weight_advance(&state->error_weight[o], sample, state->next);
}

{% endif %}
/* With theta held constant, y would have been regressors * theta + w. Only the newest tap's
 * regressors are filtered. Those of the older taps are the same numbers, down the delay line. */
static void take_in({{ p }}_state *state)
{
    real y[ROWS * N_R];

{% if has_error_weight %}
    for (int32_t o = 0; o < N_MEASURED; o++) {
        weigh(state, o, &state->estimate[o]);
    }
{% endif %}
{% if n.line %}
    for (int32_t j = 0; j < N_S; j++) {
        const int32_t place = {{ "j" if n.is_warped else "(" ~ newest ~ ") + j" }};
        delay(state->window, place, state->estimate[FIRST_S + j]);
        regress(state, j, &state->estimate[FIRST_S + j], {{ "&state->weighted[FIRST_S + j], " if has_error_weight }}y);
        for (int32_t row = 0; row < ROWS; row++) {
            for (int32_t i = 0; i < N_R; i++) {
                delay(state->regressors[row][i], place, y[(row * N_R) + i]);
            }
        }
    }
{% endif %}
{% if n.orders %}
    for (int32_t j = 0; j < (2 * N_ORDERS); j++) { /* while the speed changes, oscillators do not commute with T */
        const real *input = &state->window[OSCILLATORS + j];
{% if has_error_weight %}
        weigh(state, N_MEASURED + j, input);
{% endif %}
        regress(state, {{ "N_S + " if n.line }}j, input, {{ "&state->weighted[N_MEASURED + j], " if has_error_weight }}y);
        for (int32_t row = 0; row < ROWS; row++) {
            for (int32_t i = 0; i < N_R; i++) {
                state->regressors[row][i][OSCILLATORS + j] = y[(row * N_R) + i];
            }
        }
    }
{% endif %}
}

{% if n.orders %}
{% set has_fractions = fields | selectattr("name", "eq", "phase") | list %}
static real fraction_of(real turns)
{
    return turns - floor{{ precision.suffix }}(turns);
}

/* Set the oscillators. Return false if the angle is of no use: the shaft is then taken to keep its speed. */
static bool oscillate({{ p }}_state *state, real turns)
{
    enum { ANGLE, SPEED, WAS_READ };
    real *shaft = state->shaft;
    const bool is_usable = fabs{{ precision.suffix }}(turns) <= LARGEST_ANGLE; /* a larger one has lost its fraction */
    const real angle = fraction_of(is_usable ? turns : (shaft[ANGLE] + shaft[SPEED]));
    const real wraps = shaft[WAS_READ] * rint{{ precision.suffix }}(shaft[ANGLE] - angle);

    shaft[SPEED] = shaft[WAS_READ] * (angle - shaft[ANGLE] + wraps);
    shaft[ANGLE] = angle;
    if (is_usable) {
        shaft[WAS_READ] = {{ one }};
    }
    for (int32_t i = 0; i < N_ORDERS; i++) {
{% if has_fractions %}
        state->phase[i] = fraction_of(state->phase[i] + (wraps * fraction_of(ORDERS[i])));
{% endif %}
        const real radians = TWO_PI * fraction_of({{ "state->phase[i] + (ORDERS[i] * angle)" if has_fractions else "ORDERS[i] * angle" }});
        state->window[OSCILLATORS + (2 * i)] = cos{{ precision.suffix }}(radians);
        state->window[OSCILLATORS + (2 * i) + 1] = sin{{ precision.suffix }}(radians);
    }
    return is_usable;
}

{% endif %}
/* What one row of the regressors predicts, and the learner wants to be 0. */
static real residual(const {{ p }}_state *state, int32_t row)
{
{% set seen = "state->" ~ ("weighted" if has_error_weight else "estimate") ~ "[row]" %}
    real sum = {{ zero }};
    for (int32_t i = 0; i < N_R; i++) {
        sum += times_theta(state, i, state->regressors[row][i]);
    }
    return {{ "(row < N_Y) ? (sum + " ~ seen ~ ") : sum" if has_effort else "sum + " ~ seen }};
}

/* ---- The learner ---- */

