/* Take in the newest s, and return the largest |s| of the last SLOTS. Each node of a tree is the
 * larger of the two below it, and only those above the newest sample change. */
static real update_peak({{ p }}_state *state)
{
    int32_t node = SLOTS + state->slot;
    real largest = {{ one ~ "; /* the oscillators count as references of amplitude 1 */" if n.orders else zero ~ ";" }}

    for (int32_t j = 0; j < N_S; j++) {
        const real size = fabs{{ precision.suffix }}(state->estimate[FIRST_S + j]);
        largest = (size > largest) ? size : largest;
    }
    state->peaks[node] = largest;
{% if n.levels %}
    while (node > 1) {
        node /= 2;
        const real left = state->peaks[2 * node];
        const real right = state->peaks[(2 * node) + 1];
        state->peaks[node] = (left > right) ? left : right;
    }
{% endif %}
    return state->peaks[1];
}

/* Clip each command to beta times the largest recent |s|. A failed learner's NaN becomes 0. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    const real allowed = BETA * update_peak(state);
    const real bound = ((now == ON) && (isfinite(allowed) != 0)) ? allowed : {{ zero }};

    for (int32_t i = 0; i < N_R; i++) {
        if (isnan(r[i]) != 0) {
            r[i] = {{ zero }};
        }
        if (r[i] > bound) {
            r[i] = bound;
        }
        if (r[i] < -bound) {
            r[i] = -bound;
        }
    }
}
