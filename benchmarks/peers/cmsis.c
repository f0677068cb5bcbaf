/* The algorithm of nlms.c from CMSIS-DSP's FIR filter and normalised LMS, one sample at a time, with no safety filter. */
#include <string.h>

#include "afdr.h"
#include "dsp/filtering_functions.h"

static float path[LAGS], theta[TAPS], lines[2][LAGS], windows[2][TAPS], last_x, last_r;
static arm_fir_instance_f32 model, filtered_x, controller;
static arm_lms_norm_instance_f32 learner;

void afdr_init(afdr_state *unused)
{
    (void)unused;
    for (int j = 0; j < LAGS; j++) path[j] = PATH[0][0][LAGS - 1 - j]; /* it wants the oldest first */
    memset(theta, 0, sizeof theta);
    last_x = last_r = 0;
    arm_fir_init_f32(&model, LAGS, path, lines[0], 1);
    arm_fir_init_f32(&filtered_x, LAGS, path, lines[1], 1);
    arm_fir_init_f32(&controller, TAPS, theta, windows[0], 1);
    arm_lms_norm_init_f32(&learner, TAPS, theta, windows[1], STEP_SIZE, 1);
    learner.energy = REGULARISATION;
}

int afdr_step(afdr_state *unused, const float *y, int active, float *r)
{
    float effect, filtered, wanted, predicted, error;
    (void)unused, (void)active;
    arm_fir_f32(&model, &last_r, &effect, 1);
    arm_fir_f32(&filtered_x, &last_x, &filtered, 1);
    wanted = effect - y[0];
    arm_lms_norm_f32(&learner, &filtered, &wanted, &predicted, &error, 1);
    arm_fir_f32(&controller, y + 1, r, 1);
    last_x = y[1];
    last_r = r[0];
    return 0;
}
