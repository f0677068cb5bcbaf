/* {{ mark }}, version {{ version }}. Do not edit it: export again.
 *
 * An adaptive controller behind a safety filter.{{ "" if design.is_certified else " THIS DESIGN IS NOT CERTIFIED." }}
 *
{% for heading, text in record.items() %}
{% for paragraph in ([text] if text is string else text) %}
{{ paragraph | comment(heading if loop.first else "") }}
{% endfor %}
{% endfor %}
 */
#ifndef {{ P }}_CONTROLLER_H
#define {{ P }}_CONTROLLER_H

#ifdef __cplusplus
extern "C" {
#endif

#define {{ P }}_OUTPUTS {{ n.n_y + n.n_x }} /* entries of y: the sensors, and then the references */
#define {{ P }}_SENSORS {{ n.n_y }}
#define {{ P }}_REFERENCES {{ n.n_x }}
{% if design.excess %}
#define {{ P }}_ACTUATORS {{ design.excess.inputs }} /* entries of the plant's input */
{% endif %}
#define {{ P }}_COMMANDS {{ n.n_r }} /* entries of r */
#define {{ P }}_SAMPLE_TIME {{ design.model.dt | real }} /* seconds */
#define {{ P }}_BETA {{ numbers.BETA | real }}
#define {{ P }}_CERTIFIED {{ design.is_certified | int }} /* 0 if it took --allow-uncertified to export this */
#define {{ P }}_EXPORT_ID {{ export_id }}UL /* the files of one export check it, so that they cannot be mixed */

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
 * It returns 0, or 1 if the filter changed the learner's command. It returns -1 if y is lost: it is
 * not finite, or so large that its square is not. Then r is 0 and nothing is learnt. Pass NaN for a
 * sample that did not arrive. If theta[0] is no longer finite, the learner has failed: start afresh. */
int {{ p }}_step({{ p }}_state *state, const {{ p }}_real *y, int active, {{ p }}_real *r);

/* After a step that returned -1, give the y that your controller K must act on in that sample:
 *
 *     if ({{ p }}_step(&state, y, active, r) < 0) {{ p }}_predicted_y(&state, y);
 *
 * It is the model's response to the commands so far, plus the last estimate of the disturbance.
 * Do NOT give K the last good y instead. That feeds old commands back, and the loop can diverge. */
void {{ p }}_predicted_y(const {{ p }}_state *state, {{ p }}_real *y);

{% if design.excess %}
/* Say by how much the actuator missed: `excess` is the plant's input as it was applied, less the one that K and r
 * together asked for. Call it once, after that sample's {{ p }}_step, even if `active` is 0 or y was lost.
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
