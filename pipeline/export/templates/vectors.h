/* {{ mark }}. The Python controller made these, for {{ p }}_selftest.c. */

enum { STEPS = {{ vectors.r | length }} };

/* The disturbance estimate w and the flags that it was given, and the command r that it returned. */
static const {{ p }}_real GIVEN[] = {{ vectors.w_hat | reals }};
static const char ACTIVE[] = {{ vectors.active | integers }};
static const char LOST[] = {{ vectors.lost | integers }};
static const {{ p }}_real EXPECTED[] = {{ vectors.r | reals }};

/* The model's impulse response, by lag, output and command. */
static const {{ p }}_real IMPULSE[] = {{ vectors.impulse | reals }};
