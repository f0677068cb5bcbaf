/* Set v = W r for this step, and return its energy. */
static real weigh({{ p }}_state *state, const real *r, real *v)
{
    respond(&WEIGHT, state->weight, r, v);
    return dot(v, v, N_R);
}

/* The weighted command v = W r may spend only the energy that beta * w has brought in. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    const real none[N_R] = {0};
    real ringing[N_R], v[N_R];
    const real unavoidable = weigh(state, none, ringing);
    real energy = state->energy > 0 ? FADING * state->energy : state->energy; /* a debt does not fade */

    if (now != NOT_MEASURED) energy += BETA * (BETA * dot(state->window, state->window, N_Y));
    if (energy > MOST_ENERGY) energy = MOST_ENERGY;
    if (now == ON && energy >= 0 && isfinite(unavoidable)) {
        real cost = weigh(state, r, v);
        if (!isfinite(cost)) { /* the learner has failed */
            fill(r, N_R, 0);
            cost = weigh(state, r, v);
        }
        if (cost > energy) { /* scale v down, and find the command that gives it */
            const real scale = sqrt{{ precision.suffix }}(energy / cost);
            for (int o = 0; o < N_R; o++) v[o] = scale * v[o] - ringing[o];
            for (int i = 0; i < N_R; i++) r[i] = dot(INVERSE_FEEDTHROUGH + i * N_R, v, N_R);
            cost = energy;
        }
        state->energy = energy - cost;
    } else { /* switching off is instant, though W rings on: r stays 0 until that has been repaid */
        fill(r, N_R, 0);
        state->energy = energy - unavoidable;
    }
    advance(&WEIGHT, state->weight, r, state->scratch);
}
