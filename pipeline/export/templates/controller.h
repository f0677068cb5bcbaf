/* {{ mark }}, version {{ version }}. Do not edit it: export again.
 *
 * An adaptive controller behind a safety filter.{{ "" if is_certified else " THIS DESIGN IS NOT CERTIFIED." }}
 *
{% for heading, text in record.items() %}
{{ text | comment(heading) }}
{% endfor %}
 */
#ifndef {{ P }}_CONTROLLER_H
#define {{ P }}_CONTROLLER_H

#ifdef __cplusplus
extern "C" {
#endif

#define {{ P }}_OUTPUTS {{ n.n_y }} /* entries of y */
#define {{ P }}_COMMANDS {{ n.n_r }} /* entries of r */
#define {{ P }}_SAMPLE_TIME {{ dt | real }} /* seconds */
#define {{ P }}_BETA {{ numbers.BETA | real }}
#define {{ P }}_CERTIFIED {{ is_certified | int }}

typedef {{ precision.c_type }} {{ p }}_real;

/* All that changes. It holds no pointers, so it may be copied, and each loop may have its own. */
typedef struct {
{% for field in fields %}
    {{ p }}_real {{ field.name }}{% for length in field.shape %}[{{ length }}]{% endfor %}; /* {{ field.meaning }} */
{% endfor %}
} {{ p }}_state;

/* Start afresh, with nothing learnt. Do so when r has been 0 for long enough to have no effect on y. */
void {{ p }}_init({{ p }}_state *state);

/* Take the measurement y, and give the safe command r. Call it at every sample, and apply r in that
 * same sample. While `active` is 0, it learns, and r is 0.
 *
 * It returns 0, or 1 if the filter changed the learner's command. It returns -1 if y is not finite,
 * or is so large that its square is not. Then r is 0 and nothing is learnt; keep that y away from
 * your own controller too. If theta[0] is no longer finite, the learner has failed: start afresh. */
int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r);

/* Compare this build with the Python controller, and return 0 if they agree. It is in {{ p }}_selftest.c. */
int {{ p }}_selftest(void);

#ifdef __cplusplus
}
#endif

#endif
