{% from "filters/budget.j2" import spending with context %}
/* A command is charged for all that it will ever do to y and to W r. That cost is the energy of V r, which is
 * a gain times u = r + ringing. The ringing is read from the states of the model and of W. */
{{ spending("factor_gain") }}
/* With m = T r and a = ALLOWANCE, a step brings in |a w - m/a|^2. That is more if r is cancelling w. */
static real income(const {{ p }}_state *state)
{
    real sum = {{ zero }};
    for (int32_t o = 0; o < N_Y; o++) {
        const real w = state->estimate[o];
{% if design.keeps_excess_apart %}
        const real missed = state->missed[o];
        const real m = state->effect[o] - missed;
{% else %}
        const real m = state->effect[o];
{% endif %}
        const real gap = ROOT_OF_SHARE * ((ALLOWANCE * w) - (INVERSE_ALLOWANCE * m));
        sum += gap * gap;
{% if design.keeps_excess_apart %}
        sum -= ROOT_OF_SHARE * missed * (ROOT_OF_SHARE * (({{ 2 | real }} * (w + m)) + missed)); /* what the excess has added to y^2 */
{% endif %}
    }
    return (isfinite(sum) != 0) ? sum : {{ zero }};
}

/* Unless it is on, V r is 0. So r then dies out, at no cost, and the bound holds throughout. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    real ringing[N_R];
    real energy = FADING * state->energy;

    model_ringing(&state->model, ringing);
{% if "weight" in systems %}
    real of_the_weight[N_R];
    weight_ringing(&state->weight, of_the_weight);
    for (int32_t i = 0; i < N_R; i++) {
        ringing[i] += of_the_weight[i];
    }
{% endif %}
    if (now != NOT_MEASURED) {
        energy += income(state);
    }
    if (energy > MOST_ENERGY) {
        energy = MOST_ENERGY;
    }
    state->energy = energy - spend(((now == ON) && (energy > {{ zero }})) ? energy : {{ zero }}, ringing, r);
{% if "weight" in systems %}
    weight_advance(&state->weight, r, state->next);
{% endif %}
}
