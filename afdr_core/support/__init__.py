"""What all the rest relies on. None of it is the arithmetic of a proof.

Check an argument with a function of `checks`, inside `with under(key)` so that the error names its place. A public
dataclass calls `frozen.freeze` first. Keep a costly result in memory with `memo.kept_with`, or on disk with a
`cache.CacheEntry`. Wrap slow work in `phases.phase`, and it is shown as progress. Only `jit` touches numba.
"""
