"""Floating-point guesses that guide the proofs: poles, bases and delay lines. The trusted core checks what it uses."""
