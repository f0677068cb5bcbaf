# `results` beside this file was written in format 2, and must never be written again:
# it shows that later releases still open it.
name: format-2
dt: 0.01
parameters:
  gain: {nominal: 0.5, percent: 20}
  pole: {nominal: 0.5, range: [0.3, 0.6], distribution: normal}
plant: {discrete: {poles: [pole], gain: gain}}
true_plants: {draws: 3}
controller: {discrete: {num: [0.2, 0], den: [1, -1]}}
disturbance: {tones: [{amplitude: 1, hz: 3}], noise_std: 0.05}
simulation: {duration: 2, switch_on: 1}
learner: {kind: rls, taps: 4, effort: 0.1}
sweep: {beta: [1, 2], delta: [0, 0.01], samples: 4}
filter: {kind: energy, weight: {discrete: {num: [1, -0.5], den: [1, 0]}}}
