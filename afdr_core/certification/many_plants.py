"""Do the same work for each of a study's plants: here or on a cluster, and for many plants only once."""

import hashlib
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from afdr_core.model.true_plants import LoopSet
from afdr_core.support.blas import one_thread
from afdr_core.support.cache import CacheEntry
from afdr_core.support.checks import Array
from afdr_core.support.jit.compilation import toolchain
from afdr_core.support.memo import fingerprint, kept_with
from afdr_core.support.phases import phase
from afdr_core.trusted.state_space import System, enclosure

Work = Callable[[LoopSet, range], Array]
"""It takes the indices of some plants. The results of all such blocks are joined along their first axis."""

Mapper = Callable[[Callable[[range], Array], Sequence[range]], Iterable[tuple[range, Array]]]
"""It applies a function to each block, and yields each with its result, in any order."""

MANY = 200  # plants, from which it is worth sending them to workers and keeping the results on disk
_LARGEST_BLOCK = 50
_mapper: ContextVar[Mapper | None] = ContextVar("mapper", default=None)


@contextmanager
def proving_with(mapper: Mapper | None) -> Iterator[None]:
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def over_plants(work: "partial[Array]", loops: LoopSet, label: str = "Certifying each plant") -> Array:
    """`work` is a `Work`, made of a module's function and keywords that are systems or have a faithful repr."""
    if len(loops) < MANY:
        return _computed(work, loops, label, None)
    entry = CacheEntry("proofs", toolchain(), _key(work, loops))
    if (kept := entry.read()) is not None:
        return np.load(io.BytesIO(kept))
    np.save(buffer := io.BytesIO(), results := _computed(work, loops, label, _mapper.get()))
    entry.write(buffer.getvalue())
    return results


def for_each(work: Callable[..., Any], **keywords: Any) -> "partial[Array]":
    """Make a `Work` of a function that takes the loops and one index."""
    return partial(_stacked, work=work, **keywords)


def _stacked(loops: LoopSet, block: range, work: Callable[..., Any], **keywords: Any) -> Array:
    return np.array([work(loops, index, **keywords) for index in block])


@one_thread()
def _computed(work: Work, loops: LoopSet, label: str, mapper: Mapper | None) -> Array:
    if (count := len(loops)) == 1:
        return work(loops, range(1))
    size = min(math.ceil(count / 100), _LARGEST_BLOCK)
    blocks, done = [range(start, min(start + size, count)) for start in range(0, count, size)], {}
    task = partial(work, loops)
    with phase(label) as progress:
        for block, result in zip(blocks, map(task, blocks), strict=True) if mapper is None else mapper(task, blocks):
            done[block] = result
            progress.done = len(done) / len(blocks)
    return np.concatenate([done[block] for block in blocks])


def _key(work: "partial[Array]", loops: LoopSet) -> str:
    """Hash every bit that the results depend on, with the bounds on rounding."""

    def of_loops() -> bytes:
        assert loops.plants is not None
        return _hash([*(getattr(loops.feedback, each.name) for each in fields(loops.feedback)), *loops.plants.systems])

    settings = [work.func, *work.keywords, *work.keywords.values()]
    return _hash([kept_with(loops, "hash", of_loops), *settings]).hex()


def _hash(parts: Iterable[Any]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, System):
            digest.update(b"".join(map(fingerprint, enclosure(part))) + repr(part.dt).encode())
        else:
            digest.update(repr(part.__qualname__ if callable(part) else part).encode() + b";")
    return digest.digest()
