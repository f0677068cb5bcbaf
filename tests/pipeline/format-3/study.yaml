# `results` beside this file was written in format 3, and must never be written again:
# it shows that later releases still open it.
name: format-3
dt: 0.01
parameters:
  gain: {nominal: 0.8, percent: 20}
plant:
  discrete:
    matrix:
      - [{impulse: [0, 0, 0, 0.6]}, {impulse: [0, gain, 0.2]}]
      - [{impulse: [0, 1]}, {impulse: [0, 0, 0.1]}]
      - [{impulse: [0, 0, 0.5]}, {impulse: [0, 0.5]}]
channels: {disturbances: [1], references: [2], performance: [3]}
structure: hybrid
true_plants: {draws: 3, whole_box: true}
controller: 0.1
injection: input
actuator: {limit: 0.5, step: 0.01}
disturbance:
  tones: [{amplitude: 1, hz: 3}]
  spectrum: {hz: [1, 10, 40], psd: [1e-3, 1e-3, 1e-5]}
  closed_loop: false
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 4, warp: 0.5, effort: 0.1}
sweep: {beta: [0.2, 2], delta: [0, 0.01], samples: 4}
filter: {kind: energy, weight: 0.2}
