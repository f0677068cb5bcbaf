# The example of Lai and Seiler, arXiv:2411.09582v2, over a grid of beta and delta.
# docs/method.md says how these continuous models follow from the paper's four-digit discrete ones.
name: paper
dt: 0.01
plant:
  continuous:
    series:
      - {num: [10], den: [1, 0, 0]}
      - {num: [1, 30, 22500], den: [1, 3, 22500]}
controller:
  # PI and lead, with the gain that puts the crossover at 12.5 rad/s.
  continuous: {num: [75.78181734642473, 426.2727225736391, 592.0454480189431], den: [1, 62.5, 0]}
disturbance:
  tones:
    - {amplitude: 1.4, rad_per_s: 3}
    - {amplitude: 0.9, rad_per_s: 5, phase: 0.4}
  noise_std: 0.05
simulation: {duration: 20, switch_on: 10}
learner: {kind: rls, taps: 8, initial_covariance: 1e4}
uncertainty: {family: rational, order: 2, placement: interior}
sweep:
  beta: [0.5, 1, 1.5, 2, 2.8, 3.5, 4.5, 6, 10, 20]
  delta: [0, 1e-4, 3e-4, 1e-3, 3e-3]
  samples: 2000
