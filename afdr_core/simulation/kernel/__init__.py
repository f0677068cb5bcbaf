"""The compiled loop, which runs several samples at once in SIMD lanes.

`loop`, `linear`, `regressors`, `rules` and `tally` are the arithmetic. `lanes` and `arrays` teach numba the two
types that it is written in. `modal`, `forms` and `simulator` prepare its input.
"""
