"""Sizes past which input is refused at once. Each is far above real use; docs/study-file.md lists them."""

STATES = 1_000  # of one system
CHANNELS = 32  # of one signal
POLYNOMIAL_DEGREE = 500
DELTA_STATES = 512
COEFFICIENTS = 1_024  # entries of Θ
STEPS = 20_000_000  # times the number of disturbance channels
TONES = 1_000  # of each kind of disturbance term
PLANTS = 20_000  # true plants
PLANT_ENTRIES = 30_000_000  # true plants times the square of their states
MEASURED = 1_000  # measured responses
LABEL = 200  # characters in a name
