"""The compiled loop, which runs several samples at once in SIMD lanes.

`loop`, `linear` and `rules` are the arithmetic. `lanes` and `arrays` teach numba the two types that
it is written in. `modal` and `simulator` prepare its input.
"""
