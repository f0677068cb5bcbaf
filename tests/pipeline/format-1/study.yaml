# `results` beside this file was written in format 1, and must never be written again:
# it shows that later releases still open it.
name: format-1
dt: 0.01
plant: {continuous: {num: [10, 300, 225000], den: [1, 3, 22500, 0, 0]}}
controller: {continuous: {num: [76, 426, 592], den: [1, 62.5, 0]}}
disturbance: {tones: [{amplitude: 1, hz: 0.5}], noise_std: 0.05}
simulation: {duration: 4, switch_on: 2}
learner: {kind: rls, taps: 8}
sweep: {beta: [1, 2], delta: [0, 3e-4], samples: 4}
