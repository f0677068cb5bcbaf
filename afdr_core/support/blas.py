"""Keep BLAS to one thread. On small matrices more gain nothing, and on a busy machine they lose tenfold."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)  # finding them takes milliseconds


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as a context manager or a decorator."""
    with _libraries().limit(limits=1, user_api="blas"):
        yield
