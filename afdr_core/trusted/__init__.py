"""The trusted core: all that a proved claim rests on. docs/method.md derives it, and maps each claim to its function.

It takes guesses from `heuristics`, and checks them. It has no global state.
"""
