"""Linear systems outside the proofs.

Every system that a user gives passes through `conversion.as_system`, and through `stability.check_stable` if it must
be stable. `responses` computes frequency and time responses for plots, defaults and advice.
"""
