"""Sizes past which input is refused at once. Each is far above real use; docs/study-file.md lists them."""

STATES = 1_000  # of one system, its delay lines aside
TAPS = 4_096  # of one impulse response, or samples of one delay
LINE_STATES = 65_536  # in all the delay lines of one system
CHANNELS = 32  # of one signal
POLYNOMIAL_DEGREE = 500
DELTA_STATES = 512
COEFFICIENTS = 4_096  # entries of Θ
LEAST_SQUARES_COEFFICIENTS = 1_024  # the same, for a learner whose work grows with their square
STEPS = 20_000_000  # times the number of disturbance channels
TONES = 1_000  # of each kind of disturbance term
SPECTRUM_LINES = 300_000
PLANTS = 20_000  # true plants
PLANT_ENTRIES = 30_000_000  # true plants times the entries of A
ORDERS = 64  # of one learner
SCENARIOS = 1_000
MEASURED = 1_000  # measured responses
LABEL = 200  # characters in a name

STABILITY_MARGIN = 1e-9
"""A pole that is computed to be this near the unit circle counts as on it."""
