# yaml-language-server: $schema=afdr.schema.json
# A study for afdr. It runs as it is: try `afdr certify` and `afdr run` on it, then put in your own loop.
# Results go to results/ under this file's name, unless you add `name:`. Paths are relative to this file.

dt: 0.001             # sample time, in seconds
output_unit: µm       # labels the plots

# Systems go under `continuous:` (sampled by zero-order hold) or `discrete:`, as one of
#   {num: [...], den: [...]}             descending powers of s or z (not of 1/z)
#   {zeros: [...], poles: [...], gain: k}
#   {A: ..., B: ..., C: ..., D: ...}
#   {impulse: [...]}                     discrete only
#   {file: plant.mat}                    matrices or an ss, tf or zpk object; also .json and .npz
#   {modes: [...]}, {series: [...]}, {sum: [...]}, {matrix: [[...]]}
plant:
  continuous:
    modes:            # each is gain / (s² + 2·damping·ω·s + ω²)
      - {hz: 60, damping: 0.3, gain: 1.4e5}
      - {hz: f2, damping: 0.02, gain: 1e5}
  delay: 0.001        # at the input, in seconds

# Any number in `plant` may be a parameter. The nominal values are the model, which is all that the device knows.
parameters:
  f2: {nominal: 240, percent: 5}        # or range: [230, 255]
true_plants: {draws: 50, whole_box: true}   # prove every unit within the tolerances, and simulate 50 of them
# Or list the plants that the loop will really meet:
# true_plants:
#   - {name: hot, discrete: {file: hot.json}}
#   - discrete: {file: "units/*.mat"}   # one plant per file
# Or leave out all three, give measurements, and run `afdr fit`:
# measured: [{file: response.csv}]

controller:           # negative feedback: u = K(r - y)
  continuous: {num: [60], den: [1, 0]}
  method: tustin      # or zoh

injection: reference  # where the adaptive command r enters: reference, or input (of the plant)

# actuator: {limit: 5}                           # ± that, at the plant's input
# channels: {disturbances: [1], references: [2]} # if not all inputs are actuators, or not all outputs sensors

disturbance:          # at the output; the sum of all that is listed
  tones:
    - {amplitude: 1.0, hz: 7}
    - {amplitude: 0.4, hz: 18, phase: 1}
  noise_std: 0.02
  # chirps: [{amplitude: 0.2, start_hz: 5, end_hz: 9}]
  # file: recording.csv    # also .xlsx, .mat, .wav and more; a time column is checked against dt
  # closed_loop: true      # if that is the error as it was logged with your controller running

simulation:
  duration: 4         # seconds
  switch_on: 2        # the learner runs from the start, and its command is applied from here on

learner:              # or a list of learners, compared on the same samples
  kind: rls           # rls, constrained_rls, nlms or ogd
  taps: 8
  # initial_covariance: 1  # in 1/output²; left out, it follows the size of the disturbance
  effort: 0.3         # keeps the learner away from where the model is wrong; `afdr tune` chooses it
  warp: 0.8           # lets the same taps span a longer time; `afdr tune` chooses it too

filter: {kind: energy}   # limits the command by frequency. `peak` is the paper's, which cannot prove a whole box

uncertainty:
  form: additive      # additive, input_multiplicative or output_multiplicative
  family: rational    # rational, fir, resonant, time_varying or fixed
  placement: boundary # every sample has norm delta; or interior

sweep:
  delta: [0, 0.05]    # further error: bounds on the induced ℓ∞ norm of Δ; if additive, in the plant's units
  beta: {fractions: [0.3, 0.9, 3]}   # of β*; or a list, or {start: 1, stop: 16, num: 9, spacing: log}
  samples: 200
  seed: 0
