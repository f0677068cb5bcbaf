/* Clip each command to beta times the largest recent |w|. A failed learner's NaN becomes 0. */
static void limit(const {{ p }}_state *state, mode now, real *r)
{
    real largest = 0, bound;
    for (int j = 0; j < WIDTH; j++) {
        const real size = fabs{{ precision.suffix }}(state->window[j]);
        if (size > largest) largest = size;
    }
    bound = now == ON && isfinite(BETA * largest) ? BETA * largest : 0;
    for (int i = 0; i < N_R; i++) {
        if (isnan(r[i])) r[i] = 0;
        if (r[i] > bound) r[i] = bound;
        if (r[i] < -bound) r[i] = -bound;
    }
}
