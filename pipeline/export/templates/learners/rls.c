{% from "sums.j2" import add with context %}
/* Recursive least squares, in Bierman's form P = U D U', which rounding cannot make indefinite. */
static void learn({{ p }}_state *state)
{
    real *gain = state->scratch;
{% if "FORGOTTEN" in numbers %}
    for (int j = 0; j < SIZE; j++) { /* the floor keeps P finite where nothing excites it, as in silence */
        {{ add("inverse_D", "j", "-FORGOTTEN * state->inverse_D[j]") }}
        if (state->inverse_D[j] < LEAST_INVERSE_D) state->inverse_D[j] = LEAST_INVERSE_D;
    }
{% endif %}
    for (int row = 0; row < ROWS; row++) {
        const real *phi = state->regressors[row];
        real alpha = 1, step; /* alpha builds up 1 + phi' P phi, and gain P phi */
        long column = 0;
        for (int j = 0; j < SIZE; column += j, j++) {
            const real f = phi[j] + dot(state->U + column, phi, j);
            const real v = f / state->inverse_D[j], shift = f / alpha;
            alpha += f * v;
            {{ add("inverse_D", "j", "f * shift") }}
            for (int i = 0; i < j; i++) {
                const real u = state->U[column + i];
                {{ add("U", "column + i", "-gain[i] * shift") }}
                gain[i] += u * v;
            }
            gain[j] = v;
        }
        step = residual(state, row) / alpha;
        for (int j = 0; j < SIZE; j++) {{ add("theta", "j", "-step * gain[j]") }}
    }
}
