"""HDF5, through h5py. The dataset /run/tip is the variable run.tip, and its attribute dt is run.tip.dt."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints, check_unpacked, fields


def read(path: Path, hints: Hints) -> Contents:
    variables: dict[str, Any] = {}
    with opened(path) as file:
        for node in checked_nodes(file):
            name = node.name.strip("/").replace("/", ".")
            if isinstance(node, h5py.Dataset) and node.shape is not None:
                variables |= _contents_of(node, name, path)
            for key in node.attrs:
                with suppress(OSError, TypeError):  # an attribute of a type that NumPy lacks
                    if np.size(value := node.attrs[key]) == 1:
                        variables[f"{name}.{key}".lstrip(".")] = np.asarray(value)
    return Contents(variables)


def opened(path: Path) -> Any:
    """Open a file without a lock, unless this process has it open already: then HDF5 asks for the same setting."""
    for locking in (False, "best-effort"):
        with suppress(OSError):
            return h5py.File(path, "r", locking=locking)
    return h5py.File(path, "r", locking=True)


def _contents_of(dataset: Any, name: str, path: Path) -> dict[str, Any]:
    try:
        return fields(name, np.asarray(dataset[()]))
    except OSError:
        settings = dataset.id.get_create_plist()
        if all(h5py.h5z.filter_avail(settings.get_filter(index)[0]) for index in range(settings.get_nfilters())):
            raise
    problem = f"{name} is left out, since h5py lacks the plugin that compressed it"
    warnings.warn(f"{path}: {problem}; if the study needs it, save it with gzip", stacklevel=2)
    return {}


def checked_nodes(file: Any) -> list[Any]:
    """Return the groups and datasets of a file, which must be of a sane size and must not lead to other files."""
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    nodes = [file, *(file[name] for name, link in links.items() if isinstance(link, h5py.HardLink))]
    elsewhere = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    elsewhere += [node.name for node in nodes if isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)]
    if elsewhere:
        raise InputError("leads to another file, which is not followed; name that file instead", elsewhere[0])
    check_unpacked(sum(node.nbytes for node in nodes if isinstance(node, h5py.Dataset) and node.shape))
    return nodes
