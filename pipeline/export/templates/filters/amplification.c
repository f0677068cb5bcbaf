/* A command is charged for all that it will ever do to y and to W r. That cost is the energy of V r, where
 * V r = FACTOR * (r + ringing), and `ringing` is read from the states of the model and of W. */
static real cost_of(const real *u)
{
    real v[N_R];
    for (int o = 0; o < N_R; o++) v[o] = row_times(&FACTOR, o, u);
    return dot(v, v, N_R);
}

/* With m = T r and a = ALLOWANCE, a step brings in |a w - m/a|^2. That is more if r is cancelling w. */
static real income(const {{ p }}_state *state)
{
    real sum = 0;
    for (int o = 0; o < N_Y; o++) {
{% if keeps_excess_apart %}
        const real w = state->estimate[o], missed = state->missed[o], m = state->effect[o] - missed;
{% else %}
        const real w = state->estimate[o], m = state->effect[o];
{% endif %}
        const real gap = ROOT_OF_SHARE * (ALLOWANCE * w - INVERSE_ALLOWANCE * m);
        sum += gap * gap;
{% if keeps_excess_apart %}
        sum -= ROOT_OF_SHARE * missed * (ROOT_OF_SHARE * (2 * (w + m) + missed)); /* what the excess has added to y^2 */
{% endif %}
    }
    return isfinite(sum) ? sum : 0;
}

/* Unless it is on, V r is 0. So r then dies out, at no cost, and the bound holds throughout. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    real ringing[N_R], u[N_R], cost, allowed, energy = FADING * state->energy;

    for (int i = 0; i < N_R; i++) {
        ringing[i] = {{ "row_times(&FROM_MODEL, i, state->model)" if "FROM_MODEL" in tables else "0" }}{{ " + row_times(&FROM_WEIGHT, i, state->weight)" if "FROM_WEIGHT" in tables }};
        u[i] = r[i] + ringing[i];
    }
    if (now != NOT_MEASURED) energy += income(state);
    if (energy > MOST_ENERGY) energy = MOST_ENERGY;
    allowed = now == ON && energy > 0 ? energy : 0;
    cost = cost_of(u);
    if (!isfinite(cost)) { /* the learner has failed */
        fill(r, N_R, 0);
        copy(u, ringing, N_R);
        cost = cost_of(u);
    }
    if (cost > allowed || allowed == 0) { /* scale V r down. The quotient of the energies could underflow */
        const real scale = allowed > 0 ? sqrt{{ precision.suffix }}(allowed) / sqrt{{ precision.suffix }}(cost) : 0;
        for (int i = 0; i < N_R; i++) r[i] = scale * u[i] - ringing[i];
        cost = allowed;
    }
    state->energy = energy - cost;
{% if "FROM_WEIGHT" in tables %}
    advance(&SHAPE, state->weight, r, state->scratch);
{% endif %}
}
