# A pointing mirror that must work in three conditions, on every unit. The numbers are made up.
dt: 0.0005
output_unit: µrad
parameters:
  resonance: {nominal: 300, percent: 4}
  gain: {nominal: 3.55e6, percent: 8}
plant: {continuous: {modes: [{hz: resonance, damping: 0.03, gain: gain}]}}
true_plants: {draws: 8, whole_box: true}
controller: {continuous: {num: [40], den: [1, 0]}}
filter: {kind: energy}
sensor: {step: 0.005}
scenarios:
  - {name: idle, disturbance: {noise_std: 0.02}}
  - {name: cooler on, disturbance: {tones: [{amplitude: 1, hz: 61}], noise_std: 0.02}}
  - {name: slewing, disturbance: {tones: [{amplitude: 1, hz: 23}, {amplitude: 0.5, hz: 61}], noise_std: 0.02}}
requirements:
  - {name: pointing, rms: 0.06}
  - {name: drift, band_hz: [0, 8], over_baseline_db: 3}
  - {name: stroke, signal: u, peak: 2, during: all}
simulation: {duration: 3, switch_on: 0.5}
learner: {kind: rls, taps: 8}
sweep: {beta: {fractions: [0.9]}, samples: 24}
