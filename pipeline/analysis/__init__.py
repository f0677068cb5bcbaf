"""Statistics and findings from a results folder, as plain values.

Start from `analysis.Analysis(folder)`. It reads the rows once into a `digest.Digest`, from which `statistics` makes the
tables. Its `findings()` and `illustrations()` are all that the summary and the report are given.
"""
