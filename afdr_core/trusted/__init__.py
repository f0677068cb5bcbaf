"""The trusted core: all that a proved claim rests on. docs/method.md derives it, and maps each claim to its function.

Start at `peak_certificate` or `energy_certificate`, which turn bounds on a `loop`'s paths into a `Proof`. The bounds
come from `norms` and `loop_gains`, in the arithmetic of `balls`. Guesses are taken from `heuristics`, and checked.
"""
