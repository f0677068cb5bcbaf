"""MATLAB files of every version, through mat-io. Structs and objects are spread out into dotted names."""

import math
import re
import shutil
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

from afdr_core import InputError
from pipeline.formats import matlab_signals as signals
from pipeline.formats.contents import Contents, Hints, Unreadable, check_unpacked
from pipeline.formats.hdf5 import check_self_contained, opened
from pipeline.formats.matlab_models import BASIC_MODELS, MODELS, NOMINAL_ONLY, model_parts, text_of

# Importing matio changes how pandas 2 reads text, in the user's whole program. So that setting is put back.
# pandas 3 warns that the setting is deprecated.
_SETTING = "future.infer_string"
with (
    warnings.catch_warnings(action="ignore"),
    pd.option_context(_SETTING, pd.get_option(_SETTING)) if pd.__version__.startswith("2.") else nullcontext(),
):
    import matio
    from matio.utils.matclass import MatlabObject, MatlabOpaque

_DEEPEST = 12  # objects can hold themselves
_OBJECT_MARK = 0xDD000000  # starts the reference to an object, which is all that mat-io gives if it cannot follow it


def read(path: Path, hints: Hints) -> Contents:
    tree = _Tree(path, hints.names)
    with warnings.catch_warnings(action="ignore"):
        for name, value in _load(path, tree.contents).items():
            if not name.startswith("__"):
                tree.add(name, value)
    signals.link_structs(tree.contents)
    return tree.contents


def _load(path: Path, contents: Contents) -> dict[str, Any]:
    if not h5py.is_hdf5(path):
        try:
            shapes = {name: shape for name, (shape, _) in matio.whosmat(str(path)).items()}
        except OSError:  # a file that was cut short, whose first variables SciPy still lists
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        check_unpacked(sum(8 * math.prod(shape) for shape in shapes.values()))
        return _variables(path, list(shapes), contents)
    with opened(path) as file:
        check_self_contained(file)
        names = [name for name in file if not name.startswith("#")]
    try:
        h5py.File(path).close()
    except OSError:  # mat-io asks for a lock, which another program may hold, or the file system may lack
        with TemporaryDirectory() as folder:
            return _variables(shutil.copyfile(path, Path(folder, path.name)), names, contents)
    return _variables(path, names, contents)


def _variables(path: Path, names: list[str], contents: Contents) -> dict[str, Any]:
    """Load all at once or, if that fails, one by one. The failures are noted in `contents`."""
    with suppress(Exception):
        return matio.load_from_mat(str(path), variable_names=list(names))
    loaded: dict[str, Any] = {}
    for name in names:
        with contents.part(name):
            loaded |= matio.load_from_mat(str(path), variable_names=[name])
    return loaded


class _Tree:
    def __init__(self, path: Path, asked: tuple[str, ...]) -> None:
        self.contents, self._path, self._asked = Contents(), path, asked

    def add(self, name: str, value: Any, title: str = "") -> None:
        """`title` is the name of the logged signal that this is a part of."""
        if name.count(".") + name.count("{") <= _DEEPEST:
            with self.contents.part(name):
                self._add(name, value, title)

    def _add(self, name: str, value: Any, title: str) -> None:
        variables = self.contents.variables
        if isinstance(value, MatlabOpaque):
            self._add_object(name, value, title)
        elif isinstance(value, MatlabObject):
            if value.classname == "iddata":
                signals.add_iddata(self.contents, name, signals.fields_of(value))
            else:
                variables[name] = _unknown(str(value.classname), is_model=value.classname in MODELS)
        elif isinstance(value, pd.DataFrame):
            table = value if isinstance(value.index, pd.RangeIndex) else value.rename_axis("Time").reset_index()
            self._add_all(name, {str(key): column.to_numpy() for key, column in table.items()})
        elif scipy.sparse.issparse(value):
            check_unpacked(8 * math.prod(value.shape))
            variables[name] = value.toarray()
        elif isinstance(value, np.ndarray) and value.dtype.names:
            for index, struct in enumerate(value.ravel(order="F"), 1):
                own, parts = name if value.size == 1 else f"{name}({index})", signals.fields_of(struct)
                if "LeafMarker" in parts:
                    signals.add_logged(self.contents, own, parts, title, self._path)
                    continue
                if "values" in parts:  # Simulink puts the size of a signal beside its values
                    parts.pop("dimensions", None)
                self._add_all(own, parts, title)
        elif isinstance(value, np.ndarray) and value.dtype == object and any(map(_has_parts, value.flat)):
            for index, item in enumerate(value.ravel(order="F"), 1):
                self.add(f"{name}{{{index}}}", item)
        elif isinstance(value, str) or _is_reference(value):  # mat-io puts its error in the place of a variable
            raise InputError("is damaged, or of a release whose objects afdr cannot read; save it as plain arrays")
        elif isinstance(value, np.ndarray):
            is_text = value.dtype.kind in "UT" and not name.endswith(("InputName", "OutputName"))  # those are lists
            variables[name] = text_of(value) if is_text else value

    def _add_all(self, name: str, parts: dict[str, Any], bus: str = "") -> None:
        for key, part in parts.items():
            self.add(f"{name}.{key}", part, bus and f"{bus}.{key}")

    def _add_object(self, name: str, value: Any, title: str) -> None:
        kind, properties = value.classname or "", signals.fields_of(value)
        self.contents.objects.add(name)
        if kind in MODELS and "Data_" in properties:
            self._add_all(name, model_parts(kind, properties))
            if kind not in BASIC_MODELS:
                self.contents.fallbacks.add(name)
            if kind == "uss":
                self.contents.caveats[name] = NOMINAL_ONLY
        elif kind == "iddata" and "Data_" in properties:
            signals.add_iddata(self.contents, name, signals.iddata_fields(properties))
        elif kind == "timeseries" and "TimeInfo" in properties:
            signals.add_timeseries(self.contents, name, properties, title)
        elif kind == "Simulink.SimulationOutput" and (logs := signals.fields_of(properties.get("Data"))):
            # MATLAB shows out.y for what is stored as out.Data.y. Either name serves.
            is_as_stored = self._is_asked(rf"^{re.escape(name)}\.Data$|\bData\.({'|'.join(logs)})\b")
            self._add_all(f"{name}.Data" if is_as_stored else name, logs)
        elif kind == "Simulink.SimulationData.Dataset" and not self._is_asked(r"\bElements_?[{(.]"):
            self._add_dataset(name, properties)
        elif kind.startswith("Simulink.") and properties:
            self._add_all(name, {} if kind == "Simulink.SimulationMetadata" else properties)
        else:
            self.contents.variables[name] = _unknown(kind, is_model=kind in MODELS or "IOSize_" in properties)

    def _add_dataset(self, name: str, properties: dict[str, Any]) -> None:
        """Add a Simulink Dataset's elements, as logs{1} or as the user's own logs.tip or logs.get('tip')."""
        elements = [(each, signals.fields_of(each)) for each in signals.elements_of(properties)]
        titles = [text_of(parts.get("Name", "")) for _, parts in elements]
        for index, ((element, parts), title) in enumerate(zip(elements, titles, strict=True), 1):
            ways = [f".{title}", *(f".{get}({q}{title}{q})" for get in ("get", "getElement", "find") for q in "'\"")]
            ways = [*(ways if title and titles.count(title) == 1 else ()), f".get({index})", f".getElement({index})"]
            stem = name.rpartition(".")[2]
            own = next((way for way in ways if self._is_asked(rf"{re.escape(stem + way)}($|[.({{])")), f"{{{index}}}")
            if "Values" in parts:
                self.add(f"{name}{own}.Values", parts["Values"], title or f"{stem}{{{index}}}")
            else:
                self.add(f"{name}{own}", element, title)

    def _is_asked(self, pattern: str) -> bool:
        return any(re.search(pattern, each) for each in self._asked)


def _unknown(kind: str, is_model: bool) -> Unreadable:
    fix = "save ss(sys) or frd(sys) with a current release" if is_model else "save its numbers as plain arrays"
    return Unreadable(f"is a MATLAB object that afdr does not read ({kind}); in MATLAB, {fix}", may_be_wanted=is_model)


def _has_parts(item: Any) -> bool:
    return isinstance(item, MatlabOpaque) or (isinstance(item, np.ndarray) and bool(item.dtype.names))


def _is_reference(value: Any) -> bool:
    is_possible = isinstance(value, np.ndarray) and value.dtype == np.uint32 and value.size >= 5
    return is_possible and value.flat[:2].tolist() == [_OBJECT_MARK, 2]
