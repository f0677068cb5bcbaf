/* Clip each command to beta times the largest recent |s|. A failed learner's NaN becomes 0. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    enum { PAST = {{ n.past }} };
{% if n.orders %}
    real largest = 1, bound; /* the oscillators count as references of amplitude 1 */
{% else %}
    real largest = 0, bound;
{% endif %}
{% if "WARP" in numbers or n.orders %}
    real *past = state->past; /* a warped tap can be larger than any s, so the window will not do */
    for (int j = PAST - 1; j >= 0; j--) past[j] = j < N_S ? state->estimate[FIRST_S + j] : past[j - N_S];
{% else %}
    const real *past = state->window;
{% endif %}
    for (int j = 0; j < PAST; j++) {
        const real size = fabs{{ precision.suffix }}(past[j]);
        if (size > largest) largest = size;
    }
    bound = now == ON && isfinite(BETA * largest) ? BETA * largest : 0;
    for (int i = 0; i < N_R; i++) {
        if (isnan(r[i])) r[i] = 0;
        if (r[i] > bound) r[i] = bound;
        if (r[i] < -bound) r[i] = -bound;
    }
}
