"""The safety filters. Each is written here in plain NumPy, and again for SIMD in `simulation.kernel.rules`."""
