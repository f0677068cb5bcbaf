{% from "sums.j2" import add, dot with context %}
{% set is_normalised, has_tree = "REGULARISATION" in numbers, fields | selectattr("name", "eq", "powers") | list %}
{# The loop that changes theta for entries `first` to `stop` of a row. They lie `shift` further on in the regressors. #}
{% macro descend(first, stop, shift) %}
{% set terms = [] %}
{% for row in range(n.rows) %}
{% set _ = terms.append("(steps[%d] * state->regressors[%d][i][%sj])" % (row, row, shift)) %}
{% endfor %}
        for (int32_t j = {{ first }}; j < {{ stop }}; j++) {
            const real change = {{ terms | sum_of(16) }};
            {{ add("theta", "(i * WIDTH) + j", "change") }}
        }
{% endmacro %}
{% if is_normalised %}
/* Return the sum of the squares of these entries of every row of the regressors. */
static real power_of(const {{ p }}_state *state, int32_t first, int32_t length)
{
    real sum = {{ zero }};
    for (int32_t row = 0; row < ROWS; row++) {
        for (int32_t i = 0; i < N_R; i++) {
            const real *entries = &state->regressors[row][i][first];
            sum += {{ dot(n.width if n.is_warped else 1) }}(entries, entries, length);
        }
    }
    return sum;
}

{% endif %}
{% if has_tree %}
/* Return the power of the regressors' delay lines. Each node of a tree is the sum of the two below it, and
 * only those above the newest tap change. A running sum, which subtracts, can go negative after a loud spell. */
static real update_power({{ p }}_state *state)
{
    int32_t node = SLOTS + state->slot;
    state->powers[node] = power_of(state, {{ newest }}, N_S);
{% if n.levels %}
    while (node > 1) {
        node /= 2;
        state->powers[node] = state->powers[2 * node] + state->powers[(2 * node) + 1];
    }
{% endif %}
    return state->powers[1];
}

{% endif %}
/* One gradient step on the squared residuals. */
static void learn({{ p }}_state *state, bool is_measured)
{
{% if has_tree %}
    const real power = update_power(state){{ " + power_of(state, OSCILLATORS, 2 * N_ORDERS)" if n.orders }};
{% elif is_normalised %}
    const real power = power_of(state, 0, WIDTH);
{% endif %}
    const real rate = STEP_SIZE{{ " / (REGULARISATION + power)" if is_normalised }};
    real steps[ROWS];

    for (int32_t row = 0; row < ROWS; row++) {
        steps[row] = -rate * residual(state, row);
    }
    for (int32_t i = 0; is_measured && (i < N_R); i++) {
{% set shift, whole = "" if n.is_warped else "newest + ", n.line - n.line % 4 %}
{% if n.line and shift %}
        const int32_t newest = {{ newest }};
{% endif %}
{% if whole and whole < n.line %}
        /* A compiler is more willing to vectorise a loop that leaves no remainder. */
{{ descend(0, whole, shift) }}{{ descend(whole, "LINE", shift) }}
{%- elif n.line %}
{{ descend(0, "LINE", shift) }}
{%- endif %}
{% if n.orders %}
{{ descend("LINE", "WIDTH", "(OSCILLATORS - LINE) + ") }}
{%- endif %}
    }
}
