"""The safety filters. Each is written here in plain NumPy, and again for SIMD in `simulation.kernel.rules`.

A user gives settings, such as `EnergyFilter()`. `catalogue.validated` checks them against the loops and returns a
`SafetyFilter`, whose `start(beta)` gives the rule for one run, and whose `certify` gives its proof.
"""
