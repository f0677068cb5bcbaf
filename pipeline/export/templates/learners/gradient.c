{% from "sums.j2" import add with context %}
/* One gradient step on the squared residuals. */
static void learn({{ p }}_state *state)
{
    real steps[ROWS];
{% if "REGULARISATION" in numbers %}
    real power = REGULARISATION, rate;
    for (int row = 0; row < ROWS; row++) power += dot(state->regressors[row], state->regressors[row], SIZE);
    rate = STEP_SIZE / power;
{% else %}
    const real rate = STEP_SIZE;
{% endif %}
    for (int row = 0; row < ROWS; row++) steps[row] = rate * residual(state, row);
    for (int j = 0; j < SIZE; j++) {
        real change = 0;
        for (int row = 0; row < ROWS; row++) change -= steps[row] * state->regressors[row][j];
        {{ add("theta", "j", "change") }}
    }
}
