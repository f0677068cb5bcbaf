# A positioning stage: a rigid body and two flexible modes, under PID control with a notch.
# The model is trusted at low frequency, so the uncertainty is relative and grows past 100 Hz.
# Two learners are compared on the same plants.
dt: 2e-4
output_unit: nm
plant:
  continuous:
    modes:
      - {hz: 0, damping: 0, gain: 1}
      - {hz: 420, damping: 0.02, gain: -0.4}
      - {hz: 1150, damping: 0.015, gain: 0.2}
  delay: 1e-4
controller:
  continuous:
    series:
      - {zeros: [-30, -80], poles: [0, -1500], gain: 3.6e5}
      - {num: [1, 264, 6.96e6], den: [1, 2640, 6.96e6]}   # the notch at 420 Hz
  method: tustin
  prewarp_hz: 420
disturbance:
  tones:
    - {amplitude: 40, hz: 50}
  frequency_steps:
    - {amplitude: 15, start_hz: 24, end_hz: 29, at: 0.9}   # a pump changes speed
  noise_std: 2
  noise_filter:
    continuous: {num: [3000], den: [1, 3000]}
simulation: {duration: 1.5, switch_on: 0.5}
learner:
  - {kind: rls, taps: 8, forgetting: 0.9995}
  - {kind: nlms, taps: 8, step_size: 0.03}
uncertainty:
  form: output_multiplicative
  weight:
    continuous: {num: [1, 60], den: [1, 600]}
    method: tustin
  family: resonant
  band_hz: [200, 2000]
  placement: boundary
sweep:
  delta: [0.05, 0.1, 0.2]
  beta: {fractions: [0.5, 0.9, 3]}
  samples: 100
