# `results` beside this file was written in format 4, and must never be written again:
# it shows that later releases still open it.
name: format-4
dt: 0.01
parameters:
  gain: {nominal: 0.8, percent: 10}
plant: {discrete: {impulse: [0, gain, 0.2]}}
true_plants: {draws: 2}
controller: 0.1
injection: input
jitter: 1e-4
sensor: {step: 0.001}
filter: {kind: amplification, gamma: 1.2, weight: 0.2, memory: 1}
scenarios:
  - {name: logged, disturbance: {file: log.csv, repeat: true, rotation: {hz: 2}, closed_loop: false}}
  - {name: run-up, disturbance: {rotation: {start_hz: 1, end_hz: 5}, orders: [{order: 2, amplitude: 1}], noise_std: 0.01}}
requirements:
  - {name: quiet, rms: 0.5}
  - {name: low band, band_hz: [0, 20], over_baseline_db: 3}
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 2, orders: [2], effort: 0.1, error_weight: {discrete: {num: [1, 0], den: [1, -0.5]}}}
sweep: {beta: [0.2, 2], delta: [0, 0.01], samples: 4}
