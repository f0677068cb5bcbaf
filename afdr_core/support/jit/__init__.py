"""All that touches numba or llvmlite.

`compilation` has the decorators. `lanes` and `arrays` teach numba the two types that the kernel is written in.
`tests/afdr_core/support/test_jit.py` checks each of numba's internals that is used here.
"""
