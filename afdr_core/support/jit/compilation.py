"""Compile with numba once per machine, safely when many workers start together.

numba's own disk cache has no checksum, misses edits to callees in other files, can mix up two signatures that are
saved at the same moment, and raises where it finds nowhere to write. So numba only ever sees a temporary folder, whose
files are kept in afdr's cache, in an entry for each processor and signature.
"""

import functools
import inspect
import io
import os
import threading
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.binding import Linkage, get_host_cpu_features, get_host_cpu_name
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral
from numba.extending import overload

from afdr_core.support.cache import CacheEntry
from afdr_core.support.phases import phase

F = TypeVar("F", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise ImportError("afdr cannot run without numba's compiler; unset the environment variable NUMBA_DISABLE_JIT")


class _Unoptimised(JITCodeLibrary):
    """The code of a function that is only ever merged into its callers, which numba would also optimise by itself.

    That work is done again in each caller, and takes most of a compilation. It also harms: a loop that has been
    optimised for an unknown length is not written out once the length is known.

    These hooks are private to numba. If it renames them, or the attributes that they use, it optimises as usual.
    """

    def _is_as_known(self) -> bool:
        return hasattr(self.codegen, "_data_layout") and {"_shared_module", "_final_module"} <= vars(self).keys()

    def _optimize_functions(self, module: Any) -> None:
        if self._is_as_known():
            module.data_layout = self.codegen._data_layout  # noqa: SLF001
        else:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        if not self._is_as_known():
            super()._optimize_final_module()
            return
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, Linkage.linkonce_odr),  # callers take this copy
            (self._final_module, Linkage.available_externally),  # and no machine code is made of this one
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _MergingCompiler(Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _Unoptimised(self.state.targetctx.codegen(), "merged")
        return super().define_pipelines()


# No fastmath: it would assume away the NaN and infinity by which divergence is detected.
_OPTIONS = {"nogil": True, "error_model": "numpy"}
_MERGED = {"forceinline": True, "pipeline_class": _MergingCompiler}
_lock = threading.Lock()


def compiled(function: F) -> F:
    """Make an entry point that compiles at its first call with each signature, and releases the GIL."""
    versions: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def run(arguments: tuple[Any, ...]) -> Any:
        kinds = _kind_of(arguments)
        with _lock:
            if kinds not in versions:
                with phase("Compiling for this problem size"):
                    versions[kinds] = _compile(function, tuple(map(numba.typeof, arguments)))
        return versions[kinds](*arguments)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return interruptibly(run, arguments)

    return cast(F, call)


def interruptibly(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call native code that releases the GIL. In the main thread, which handles signals, Ctrl-C would wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments)
    return _threads(os.getpid()).submit(function, *arguments).result()


def _kind_of(value: Any) -> Any:
    """Tell apart all that `numba.typeof` would, in a tenth of its time."""
    if isinstance(value, tuple):
        return type(value), *map(_kind_of, value)
    if isinstance(value, bool | int | float):
        return type(value)
    if type(value) is np.ndarray:
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous, value.flags.behaved
    return getattr(value, "numba_type", None) or numba.typeof(value)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each process has its own."""
    return ThreadPoolExecutor(thread_name_prefix="afdr")


def subroutine(function: F) -> F:
    """Mark a function that only compiled code calls."""
    return cast(F, _internal(function))


def inlined(function: F) -> F:
    """Mark a subroutine that is merged into its callers."""
    return cast(F, _internal(function, **_MERGED))


def _internal(function: Callable[..., Any], **options: Any) -> Any:
    """numba would compile it again for each constant that a caller passes, which triples the time."""
    dispatcher = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    if for_these_types := getattr(dispatcher, "get_call_template", None):  # numba does not promise this method
        dispatcher.get_call_template = lambda given, named: for_these_types(tuple(map(unliteral, given)), named)
    return dispatcher


def by_type(stub: F) -> F:
    """Mark a stub for compiled code. It becomes the function that `implements` it for its first argument's class."""
    choices = vars(stub)["choices"] = {}

    def choose(first: Any, *others: Any) -> Any:
        return choices[first.instance_class]

    choose.__signature__ = inspect.signature(stub)  # type: ignore[attr-defined]
    overload(stub, jit_options=_MERGED | _OPTIONS, strict=False)(choose)
    return stub


def implements(stub: F) -> Callable[[F], F]:
    """Mark the code of a `by_type` stub, for the named tuple with which its first argument is annotated."""

    def register(function: F) -> F:
        first, *_ = inspect.signature(function).parameters.values()
        vars(stub)["choices"][first.annotation] = function
        return function

    return register


def toolchain() -> tuple[str, ...]:
    """Return what decides the machine code, apart from the source."""
    return numba.__version__, get_host_cpu_name(), get_host_cpu_features().flatten()


def _compile(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    entry = CacheEntry(function.__name__, toolchain(), *map(str, signature))
    # A full disk fails in many ways. A fault in the code is raised again below.
    with suppress(Exception), TemporaryDirectory(prefix="afdr-", ignore_cleanup_errors=True) as folder:
        if archive := entry.read():
            zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        dispatcher = _caching_in(folder, function)
        machine_code = dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            entry.write(_zipped(Path(folder)))
        return machine_code
    return numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function).compile(signature)


def _caching_in(folder: str, function: Callable[..., Any]) -> Any:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        return numba.njit(no_cfunc_wrapper=True, cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def _zipped(folder: Path) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for path in folder.rglob("*.nb[ic]"):
            archive.write(path, path.relative_to(folder))
    return buffer.getvalue()
