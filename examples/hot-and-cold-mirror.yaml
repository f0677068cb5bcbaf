# One axis of a piezo mirror, as identified at three temperatures. The controller was designed on the one at 20 °C.
dt: 0.0005
output_unit: µrad
plant:
  continuous: {modes: [{hz: 300, damping: 0.05, gain: 3.55e6}]}
true_plants:
  - name: cold
    continuous: {modes: [{hz: 309, damping: 0.045, gain: 3.6e6}]}
  - name: room
    continuous: {modes: [{hz: 300, damping: 0.05, gain: 3.55e6}]}
  - name: hot   # a second mode shows up when the glue softens
    continuous: {modes: [{hz: 288, damping: 0.06, gain: 3.3e6}, {hz: 640, damping: 0.03, gain: 1e6}]}
  # - discrete: {file: "units/*.mat"}   # one plant per file
controller:
  continuous: {num: [60], den: [1, 0]}
disturbance:
  tones:
    - {amplitude: 1, hz: 9}
    - {amplitude: 0.4, hz: 17, phase: 1}
  noise_std: 0.02
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 8, initial_covariance: 0.3}
sweep:
  beta: [0.5, 1, 2.5, 4, 8]
  samples: 24
