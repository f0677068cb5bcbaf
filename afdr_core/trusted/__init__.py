"""The trusted core: all that a proved claim rests on. docs/method.md derives it, and maps each claim to its function.

It takes guesses from `heuristics`, and checks them. From `support` it takes array plumbing, checks that only refuse or
warn, labels for progress, and a memo. It reads no file, prints nothing, and keeps no state.
"""
