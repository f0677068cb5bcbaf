/* The weight is W = GAIN * SHAPE. Return the energy of W r, for the output u of SHAPE. */
static real energy_of(const real *u)
{
    real v[N_R];
    for (int o = 0; o < N_R; o++) v[o] = row_times(&GAIN, o, u);
    return dot(v, v, N_R);
}

/* The weighted command W r may spend only the energy that beta * s has brought in. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    const real none[N_R] = {0};
    real ringing[N_R], u[N_R];
    real unavoidable, energy = state->energy > 0 ? FADING * state->energy : state->energy; /* a debt does not fade */

    respond(&SHAPE, state->weight, none, ringing); /* SHAPE's output is r + ringing */
    unavoidable = energy_of(ringing);
{% if n.orders %}
    if (now != NOT_MEASURED) /* the oscillators count as references of amplitude 1 */
        energy += BETA * (BETA * (dot(state->estimate + FIRST_S, state->estimate + FIRST_S, N_S) + N_ORDERS));
{% else %}
    if (now != NOT_MEASURED) energy += BETA * (BETA * dot(state->window, state->window, N_S));
{% endif %}
    if (energy > MOST_ENERGY) energy = MOST_ENERGY;
    if (now == ON && energy >= 0 && isfinite(unavoidable)) {
        real cost;
        for (int i = 0; i < N_R; i++) u[i] = r[i] + ringing[i];
        cost = energy_of(u);
        if (!isfinite(cost)) { /* the learner has failed */
            fill(r, N_R, 0);
            copy(u, ringing, N_R);
            cost = unavoidable;
        }
        if (cost > energy) { /* scale W r down. The quotient of the energies could underflow */
            const real scale = sqrt{{ precision.suffix }}(energy) / sqrt{{ precision.suffix }}(cost);
            for (int i = 0; i < N_R; i++) r[i] = scale * u[i] - ringing[i];
            cost = energy;
        }
        state->energy = energy - cost;
    } else { /* switching off is instant, though W rings on: r stays 0 until that has been repaid */
        fill(r, N_R, 0);
        state->energy = energy - unavoidable;
    }
    advance(&SHAPE, state->weight, r, state->scratch);
}
