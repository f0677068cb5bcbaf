"""Searches that simulate many designs or many Δ, and write no results folder.

`tuner.tune` gives a `Recommendation` for each δ and learner. It lets `search` propose settings, runs them with
`trials`, ranks them by an `objective`, and hands the best to `confirmation`. `worst_case.worst_case` searches for the Δ
on which one design does worst.
"""
