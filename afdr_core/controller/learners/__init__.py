"""Rules that adapt Θ. Each is written here in plain NumPy, and again for SIMD in `simulation.kernel.rules`.

`learner.start(shape, beta)` returns the function that updates Θ once a step, as `protocol.Learner` describes.
`rule.rule_of(learner)` answers all else that is asked about a learner, such as its basis and its defaults.
"""
