"""All that touches numba or llvmlite. `tests/afdr_core/test_jit.py` checks each of their internals that is used here.

`compilation` has the decorators. `lanes` and `arrays` teach numba the two types that the kernel is written in.
"""
