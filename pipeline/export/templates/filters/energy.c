{% from "filters/budget.j2" import spending with context %}
/* W is a gain times a shape, whose output is u = r + ringing. A command costs the energy of W r. */
{{ spending("weight_gain") }}
/* The weighted command W r may spend only the energy that beta * s has brought in. */
static void limit({{ p }}_state *state, mode now, real *r)
{
    const real *s = &state->estimate[FIRST_S];
    real ringing[N_R] = {0};
    real energy = (state->energy > {{ zero }}) ? (FADING * state->energy) : state->energy; /* a debt does not fade */

{% if "weight" in systems %}
    weight_output(&state->weight, ringing);
{% endif %}
    const real unavoidable = cost_of(ringing);
    if (now != NOT_MEASURED) {
{% if n.orders %}
        energy += BETA * (BETA * (dot(s, s, N_S) + {{ n.orders | real }})); /* each order counts as a reference of amplitude 1 */
{% else %}
        energy += BETA * (BETA * dot(s, s, N_S));
{% endif %}
    }
    if (energy > MOST_ENERGY) {
        energy = MOST_ENERGY;
    }
    if ((now == ON) && (energy >= {{ zero }}) && (isfinite(unavoidable) != 0)) {
        state->energy = energy - spend(energy, ringing, r);
    } else { /* switching off is instant, though W rings on: r stays 0 until that has been repaid */
        for (int32_t i = 0; i < N_R; i++) {
            r[i] = {{ zero }};
        }
        state->energy = energy - unavoidable;
    }
{% if "weight" in systems %}
    weight_advance(&state->weight, r, state->next);
{% endif %}
}
