"""Rules that adapt Θ. Each is written here in plain NumPy, and again for SIMD in `simulation.kernel.rules`.

`learner.start(shape, beta)` returns the function that updates Θ once a step, as `protocol.Learner` describes. Before a
simulation, `catalogue.with_defaults` fills in the settings that depend on the size of the signals.
"""
