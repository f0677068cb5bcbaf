/* {{ mark }}. The Python controller made these, for {{ p }}_selftest.c. */

#if {{ P }}_EXPORT_ID != {{ export_id }}UL
#error "{{ p }}.h is from another export than this file. Take all the files from one."
#endif

enum { STEPS = {{ vectors.r | length }} };

/* The disturbance estimates, any angle and the flags that it was given, and the command r that it returned. */
static const {{ p }}_real GIVEN[] = {{ vectors.given | reals }};
static const char ACTIVE[] = {{ vectors.active | integers }};
static const char LOST[] = {{ vectors.lost | integers }};
{% if not learner %}
static const {{ p }}_real WANTED[] = {{ vectors.wanted | reals }};
{% endif %}
static const {{ p }}_real EXPECTED[] = {{ vectors.r | reals }};

{% if design.actuators %}
/* What the actuators are said to have missed. */
static const {{ p }}_real EXCESS[] = {{ vectors.excess | reals }};

{% endif %}
/* The model's impulse response, by lag, output, and entry of the command or the excess. */
static const {{ p }}_real IMPULSE[] = {{ vectors.impulse | reals }};
