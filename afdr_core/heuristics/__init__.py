"""Floating-point guesses that guide the proofs: computed poles, good bases, and where the delay lines are.

Nothing here is trusted. A proof asks for a guess and then checks it in ball arithmetic, so a wrong one can only make a
bound looser. A new guess that a proof uses must also be spoilt in the trusted core's test, `wrong_guesses`.
"""
