"""Simulate the closed loop.

`sampling.Sampler.draw` gives samples: each a Δ, a plant and a disturbance. `simulators.Simulators.sweep` runs them at
every δ and β, and returns their `Outcomes`. It uses the compiled `kernel` for a built-in learner, and `plain_loop` for
any other. Read `plain_loop` first, since the kernel must agree with it.
"""
