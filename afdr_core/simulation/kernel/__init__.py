"""The compiled loop, which runs several samples at once in SIMD lanes.

`loop`, `linear`, `regressors`, `rules` and `tally` are the arithmetic. It is written in the two types of
`support.jit`. `forms` and `simulator` prepare its input.
"""
