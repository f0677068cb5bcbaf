{# The functions on vectors that the rest of the file, `body`, calls. A compiler warns of any other. #}
static real dot(const real *a, const real *b, int32_t n)
{
    real sum = {{ zero }};
    for (int32_t i = 0; i < n; i++) {
        sum += a[i] * b[i];
    }
    return sum;
}

{% if "long_dot(" in body %}
/* The same, in four sums that a compiler can keep in one vector, with no need to reorder any. */
static real long_dot(const real *a, const real *b, int32_t n)
{
    real sums[4] = { {{- ([zero] * 4) | join(", ") -}} };
    const int32_t whole = n - (n % {{ LONG_DOT }});
    for (int32_t i = 0; i < whole; i += {{ LONG_DOT }}) {
        const real *p = &a[i];
        const real *q = &b[i];
{% for k in range(4) %}
        sums[{{ k }}] += ((p[{{ k }}] * q[{{ k }}]) + (p[{{ k + 4 }}] * q[{{ k + 4 }}])) + ((p[{{ k + 8 }}] * q[{{ k + 8 }}]) + (p[{{ k + 12 }}] * q[{{ k + 12 }}]));
{% endfor %}
    }
    return dot(&a[whole], &b[whole], n - whole) + ((sums[0] + sums[2]) + (sums[1] + sums[3]));
}

{% endif %}
{% if "push(" in body %}
/* Take a sample into a ring, and return its place. From there on lie the samples, newest first. */
static int32_t push(real *ring, int32_t length, int32_t newest, real sample)
{
    const int32_t place = ((newest > 0) ? newest : length) - 1;
    ring[place] = sample;
    ring[place + length] = sample;
    return place;
}

{% endif %}
{% if precision.needs_carries and learner %}
/* Kahan's sum. After a million steps, a change can be too small for a float to take in. */
static void add(real *sum, real *carry, real amount)
{
    const real before = *sum;
    const real owed = amount + *carry;
    const real total = before + owed;
    *carry = owed - (total - before);
    *sum = total;
}

{% endif %}
