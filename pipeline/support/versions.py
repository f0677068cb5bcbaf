"""The versions of everything that the numbers depend on."""

import functools
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import afdr_core
from afdr_core.support.cache import source_digest

_PACKAGES = ("afdr", "numpy", "scipy", "numba", "llvmlite", "pyarrow", "dask", "distributed")


@functools.cache
def installed_versions() -> dict[str, str]:
    """Return versions by package. `afdr_source` tells two checkouts of one version apart."""
    source = "-".join(map(source_digest, [Path(afdr_core.__file__).parent, Path(__file__).parents[1]]))
    python = ".".join(platform.python_version_tuple()[:2])
    return {"python": python, "afdr_source": source} | {name: _version(name) for name in _PACKAGES}


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
