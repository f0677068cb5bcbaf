/* {{ mark }}, version {{ version }}. Do not edit it: export again.
 *
 * {{ "An adaptive controller behind a safety filter" if learner else "A safety filter, for a learner of your own" }}.{{ "" if design.is_certified else " THIS DESIGN IS NOT CERTIFIED." }}
 *
{% for heading, text in record.items() %}
{% for paragraph in ([text] if text is string else text) %}
{{ paragraph | comment(heading if loop.first else "") }}
{% endfor %}
{% endfor %}
 */
#ifndef {{ P }}_CONTROLLER_H
#define {{ P }}_CONTROLLER_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define {{ P }}_OUTPUTS {{ n.n_y + n.n_x + (n.orders > 0) }} /* entries of y: the sensors, and then the references{{ " and the angle" if n.orders }} */
#define {{ P }}_SENSORS {{ n.n_y }}
#define {{ P }}_REFERENCES {{ n.n_x }}
{% if design.actuators %}
#define {{ P }}_ACTUATORS {{ design.actuators }} /* entries of the plant's input */
{% endif %}
#define {{ P }}_COMMANDS {{ n.n_r }} /* entries of r */
#define {{ P }}_SAMPLE_TIME {{ design.estimator.dt | real }} /* seconds */
#define {{ P }}_BETA {{ design.beta | real }}
#define {{ P }}_CERTIFIED {{ design.is_certified | int }} /* 0 if it took --allow-uncertified to export this */
{% if design.factor and design.is_certified %}
#define {{ P }}_AMPLIFICATION_BOUND_DB {{ bound_db | real }} /* of the running RMS, as stated above */
{% endif %}
#define {{ P }}_EXPORT_ID {{ export_id }}UL /* the files of one export check it, so that they cannot be mixed */

typedef {{ precision.c_type }} {{ p }}_real;

{% for name, layout in systems.items() %}
{% if loop.first %}
/* The states of one copy of each linear system. A delay line is a ring, whose samples are held twice.
 * The system's `advance` function in {{ p }}.c shows which signal each line takes in. */
{% endif %}
typedef struct {
{% for array, length in layout.arrays.items() %}
    {{ p }}_real {{ array }}[{{ length }}];
{% endfor %}
{% if layout.lines %}
    int32_t newest[{{ layout.lines | length }}];
{% endif %}
} {{ p }}_{{ name }}_copy;

{% endfor %}
/* All that changes. It holds no pointers, so it may be copied, and each loop may have its own. */
typedef struct {
{% for field in fields %}
    {{ {"real": p ~ "_real", "index": "int32_t"}.get(field.holds, p ~ "_" ~ field.holds ~ "_copy") }} {{ field.name }}{% for length in field.shape %}[{{ length }}]{% endfor %}; /* {{ field.meaning }} */
{% endfor %}
} {{ p }}_state;

/* Start afresh, with nothing learnt. Do so when r has been 0 for long enough to have no effect on y. */
void {{ p }}_init({{ p }}_state *state);

{% set idle = "dies out, in the way that keeps the bound: go on applying it" if design.factor else "is 0" %}
{% set call = p ~ ("_step(&state, y, active, r)" if learner else "_limit(&state, y, wanted, active, r)") %}
{% if learner %}
/* Take the measurement y, and give the safe command r. Call it at every sample, and apply r in that
 * same sample. While `active` is 0, it learns, and r {{ idle }}.
 *
 * It returns 0, or 1 if the filter changed the learner's command. It returns -1 if y is lost: it is
 * not finite, or so large that its square is not. Then r is as if `active` were 0, and nothing is
 * learnt. Pass NaN for a sample that did not arrive. If theta[0] is no longer finite, the learner has
 * failed: start afresh.{{ " */" if not n.orders }}
{% if n.orders %}
 *
 * The last entry of y is the shaft's angle, in turns. Wrap it to between 0 and 1, from a whole-number
 * count, since a growing {{ precision.c_type }} loses its fraction. If the angle is not finite, or is beyond {{ "%.3g" % numbers.LARGEST_ANGLE }},
 * it returns 2. Then y itself is still good for K, r is as if `active` were 0, and nothing is learnt. */
{% endif %}
int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r);
{% else %}
/* Give w: what y would have been without adaptation, by the model. Call it before that sample's
 * {{ p }}_limit. It changes nothing, and w is not finite if y is not.
 *
 * Let your learner work from w, and not from y. Its error is then w plus the model's response to its
 * own commands. That does not change when the filter limits them, so the learner cannot wind up. */
void {{ p }}_estimate(const {{ p }}_state *state, const {{ p }}_real *y, {{ p }}_real *w);

/* Take the measurement y and your learner's command, and give the safe command r. Call it at every
 * sample, and apply r in that same sample. `wanted` may hold anything, even NaN. While `active` is 0,
 * it is ignored, and r {{ idle }}.
 *
 * It returns 0, or 1 if the filter changed the command. It returns -1 if y is lost: it is not finite,
 * or so large that its square is not. Then r is as if `active` were 0. Pass NaN for a sample that did
 * not arrive. */
int {{ p }}_limit({{ p }}_state *state, const {{ p }}_real *y, const {{ p }}_real *wanted, int active, {{ p }}_real *r);
{% endif %}

/* After a step that returned -1, give the y that your controller K must act on in that sample:
 *
 *     if ({{ call }} < 0) {{ p }}_predicted_y(&state, y);
 *
 * It is the model's response to the commands so far, plus the last estimate of the disturbance.
 * Do NOT give K the last good y instead. That feeds old commands back, and the loop can diverge. */
void {{ p }}_predicted_y(const {{ p }}_state *state, {{ p }}_real *y);

{% if design.actuators %}
/* Say by how much the actuator missed: `excess` is the plant's input as it was applied, less the one that K and r
 * together asked for. Call it once, after that sample's {{ call.partition("(")[0] }}, even if `active` is 0 or y was lost.
 * It is optional only while the excess is 0. An excess that is not finite is ignored.
 *
 *     excess = applied - asked;
 *     {{ p }}_applied(&state, &excess); */
void {{ p }}_applied({{ p }}_state *state, const {{ p }}_real *excess);

{% endif %}
/* Compare this build with the Python controller, and return 0 if they agree. It is in {{ p }}_selftest.c. */
int {{ p }}_selftest(void);

#ifdef __cplusplus
}
#endif

#endif
