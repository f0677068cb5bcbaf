{% from "sums.j2" import add with context %}
/* Copy one row of the regressors to phi, in the order of theta. */
static void gather({{ p }}_state *state, int32_t row)
{
    for (int32_t i = 0; i < N_R; i++) {
{% if n.line %}
        for (int32_t j = 0; j < LINE; j++) {
            state->phi[(i * WIDTH) + j] = state->regressors[row][i][{{ "j" if n.is_warped else "(" ~ newest ~ ") + j" }}];
        }
{% endif %}
{% if n.orders %}
        for (int32_t j = LINE; j < WIDTH; j++) {
            state->phi[(i * WIDTH) + j] = state->regressors[row][i][(OSCILLATORS - LINE) + j];
        }
{% endif %}
    }
}

{% set in_fours = design.rule.at_a_time(n) == 4 %}
/* Change entry i of the column of U that begins at `column`, and take it into the gain. */
static inline void revise({{ p }}_state *state, int32_t column, int32_t i, real shift, real v)
{
    const real u = state->U[column + i];
    const real gain = state->gain[i];
    {{ add("U", "column + i", "-gain * shift") }}
    state->gain[i] = gain + (u * v);
}

{% if in_fours %}
/* Each column of U is filled up with zeros to a multiple of 4, so that a compiler can take four entries at a time. */
static real times_phi(const {{ p }}_state *state, int32_t column, int32_t length)
{
    real sums[4] = { {{- ([zero] * 4) | join(", ") -}} };
    for (int32_t i = 0; i < length; i += 4) {
        const real *u = &state->U[column + i];
        const real *phi = &state->phi[i];
{% for k in range(4) %}
        sums[{{ k }}] += u[{{ k }}] * phi[{{ k }}];
{% endfor %}
    }
    return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

{% endif %}
/* Take phi into P = U D U'. That is Bierman's form, which rounding cannot make indefinite.
 * Leave P phi in `gain`, and return 1 + phi' P phi, both for P as it was. */
static real absorb({{ p }}_state *state)
{
    real alpha = {{ one }};
    int32_t column = 0;

{% if in_fours %}
    (void)memset(state->gain, 0, sizeof(state->gain)); /* so that those zeros stay */
{% endif %}
    for (int32_t j = 0; j < SIZE; j++) {
        const real f = state->phi[j] + {{ "times_phi(state, column, j)" if in_fours else "dot(&state->U[column], state->phi, j)" }};
        const real v = f / state->inverse_D[j];
        const real shift = f / alpha;
        alpha += f * v;
        {{ add("inverse_D", "j", "f * shift") }}
{% if in_fours %}
        for (int32_t i = 0; i < j; i += 4) {
{% for entry in ("i", "i + 1", "i + 2", "i + 3") %}
            revise(state, column, {{ entry }}, shift, v);
{% endfor %}
        }
{% else %}
        for (int32_t i = 0; i < j; i++) {
            revise(state, column, i, shift, v);
        }
{% endif %}
        state->gain[j] = v;
        column += {{ "4 * ((j + 3) / 4)" if in_fours else "j" }};
    }
    return alpha;
}

/* Recursive least squares. */
static void learn({{ p }}_state *state, bool is_measured)
{
{% if "FORGOTTEN" in numbers %}
    for (int32_t j = 0; is_measured && (j < SIZE); j++) {
        {{ add("inverse_D", "j", "-FORGOTTEN * state->inverse_D[j]") }}
        if (state->inverse_D[j] < LEAST_INVERSE_D) { /* this keeps P finite where nothing excites it, as in silence */
            state->inverse_D[j] = LEAST_INVERSE_D;
        }
    }
{% endif %}
    for (int32_t row = 0; is_measured && (row < ROWS); row++) {
        gather(state, row);
        const real alpha = absorb(state);
        const real step = -residual(state, row) / alpha;
        for (int32_t j = 0; j < SIZE; j++) {
            {{ add("theta", "j", "step * state->gain[j]") }}
        }
    }
}
