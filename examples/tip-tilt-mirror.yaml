# A two-axis mirror with cross-coupling, under integral control. Each actuator's response is uncertain,
# and may leak into the other axis.
dt: 5e-4
output_unit: µrad
plant:
  continuous:
    matrix:
      - [{modes: [{hz: 180, damping: 0.35, gain: 1.28e6}]}, {num: [90], den: [1, 900]}]
      - [{num: [-60], den: [1, 750]}, {modes: [{hz: 150, damping: 0.4, gain: 0.89e6}]}]
controller:
  continuous:
    num: [[[140], [-14]], [[11], [140]]]
    den: [1, 0]
disturbance:
  tones:
    - {amplitude: [5, 2], hz: 17, phase: [0, 1.2]}   # a reaction wheel
    - {amplitude: [1, 3], hz: 43}                    # a cooler
  noise_std: 0.1
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 5}
uncertainty: {form: input_multiplicative, family: fir, taps: 3, placement: boundary}
sweep:
  delta: {start: 0.01, stop: 0.16, num: 3, spacing: log}
  beta: [1, 2, 4, 8, 16]
  samples: 100
