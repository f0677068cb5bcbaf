/* What the plain C peers share. With VECTORISED, a dot product has four sums, as the exported code's long ones do. */
#include <math.h>
#include <string.h>

#include "afdr.h"

static inline float dot(const float *a, const float *b, int n)
{
    float sum = 0;
    int i = 0;
#ifdef VECTORISED
    if (n >= 16) {
        float s[4] = {0};
#define LANE(k) s[k] += (a[i + k] * b[i + k] + a[i + k + 4] * b[i + k + 4]) + (a[i + k + 8] * b[i + k + 8] + a[i + k + 12] * b[i + k + 12])
        for (; i + 16 <= n; i += 16) LANE(0), LANE(1), LANE(2), LANE(3);
        sum = (s[0] + s[2]) + (s[1] + s[3]);
    }
#endif
    for (int j = 0; j < n - i; j++) sum += a[i + j] * b[i + j];
    return sum;
}

/* The peak filter. It looks through the window again only when its largest sample has left. */
static inline float largest_of(const float *window, int length, float left, float largest)
{
    if (fabsf(window[0]) >= largest) return fabsf(window[0]);
    if (fabsf(left) < largest) return largest;
    largest = 0;
    for (int j = 0; j < length; j++) largest = fabsf(window[j]) > largest ? fabsf(window[j]) : largest;
    return largest;
}

static inline float clipped(float r, float bound)
{
    return r > bound ? bound : r < -bound ? -bound : r;
}
