"""The ways in which MATLAB keeps a signal with its times: timeseries, iddata, and the logs of Simulink and dSPACE."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from afdr_core import InputError
from afdr_core.support.checks import Array
from pipeline.formats.contents import Contents
from pipeline.formats.hdf5 import opened
from pipeline.formats.matlab_models import Parts, text_of
from pipeline.formats.sample_times import seconds_in

_STREAMED = {"double": "<f8", "single": "<f4", "boolean": "u1", "logical": "u1"} | {
    f"{sign}int{8 * size}": f"<{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)
}
_UNKNOWN_LOG = "is logged in a layout that afdr does not know; in MATLAB, save its Time and its Data as plain arrays"


def fields_of(value: Any) -> Parts:
    """Return the properties of an object, or the fields of a single struct. Anything else has none."""
    if isinstance(properties := getattr(value, "properties", None), dict):
        return properties
    if isinstance(value, np.ndarray | np.void) and value.dtype.names and value.size == 1:
        struct = value if isinstance(value, np.void) else np.asarray(value).flat[0]
        return {key: struct[key] for key in value.dtype.names}
    return {}


def elements_of(dataset: Parts) -> list[Any]:
    """Return the elements of a Simulink Dataset. How deep they lie depends on how it was saved."""
    for key in ("Elements", "Elements_"):
        if np.size(dataset.get(key, [])):
            return list(np.ravel(dataset[key], order="F"))
    inner = (fields_of(dataset[key]) for key in ("any", "Storage", "Storage_") if key in dataset)
    return next(filter(None, map(elements_of, inner)), [])


def add_timeseries(contents: Contents, name: str, properties: Parts, title: str) -> None:
    info = properties["TimeInfo"].properties
    time = next((each for each in (properties.get("Time_"), info.get("Time_")) if each is not None and each.size), None)
    if time is None:  # an even grid is kept as its start and its step
        count = int(info["Length"].item())
        time = info["Start_"].item() + info["Increment_"].item() * np.arange(count) if count else np.empty(0)
    _add(contents, name, properties["Data_"], time.ravel() * _unit(info.get("Units", "")), title)


def add_logged(contents: Contents, name: str, leaf: Parts, title: str, path: Path) -> None:
    """Add a signal that Simulink logged straight to a file. Long ones lie in the group #sigstream#, as bytes."""
    if "Time" in leaf:
        time = leaf["Time"].ravel()
    elif np.size(leaf.get("CompressedTime", [])) == 3:
        start, step, count = leaf["CompressedTime"].ravel()
        time = start + step * np.arange(int(count))
    else:
        raise InputError(_UNKNOWN_LOG)
    attributes = fields_of(leaf["SignalAttributes"])
    if (kind := _STREAMED.get(text_of(attributes["ClassName"]))) is None or attributes["Complexity"].any():
        raise InputError(_UNKNOWN_LOG)
    if "Data" in leaf:
        values = leaf["Data"]
    else:
        with opened(path) as file:
            values = file[f"#sigstream#/{int(leaf['DataR2'].item())}/#data#"][()].view(kind)
        if values.size != len(time) * math.prod(attributes["Dimension"].ravel().tolist()):
            raise InputError(_UNKNOWN_LOG)
        values = values.reshape(len(time), -1)
    _add(contents, name, values, time * _unit(fields_of(leaf["TimeUnits"])["Value"]), title)


def _add(contents: Contents, name: str, values: Array, seconds: Array, title: str) -> None:
    """Time runs along the first axis of a matrix, and along the last of an array with more."""
    if values.size and (values.ndim > 2 or len(values) != len(seconds)):
        values = values.reshape(-1, values.shape[-1], order="F").T
    title = title or name.rpartition(".")[2]
    contents.add_signal(f"{name}.Data", values, _titles(title, values.shape[-1]), f"{name}.Time", seconds)


def _titles(title: str, count: int) -> list[str]:
    return [title] if count == 1 else [f"{title}({index})" for index in range(1, count + 1)]


def _unit(name: Any) -> float:
    return seconds_in(text_of(name))


def iddata_fields(properties: Parts) -> Parts:
    """Restate the iddata of recent releases, which has an object for each experiment, in the older layout."""
    data = {key.removesuffix("_"): value for key, value in properties.items()}
    experiments = [fields_of(each) for each in np.ravel(data["Data"])]
    for key in ("Ts", "InputData", "OutputData", "SamplingInstants"):
        data[key] = np.fromiter((each.get(key, np.empty(0)) for each in experiments), object)
    return data


def add_iddata(contents: Contents, name: str, data: Parts) -> None:
    """Add the signals of an iddata. If it has several experiments, they become name.Exp1 and so on."""
    if text_of(data["Domain"]).lower() != "time":
        raise InputError("is an iddata in the frequency domain; in MATLAB, save spafdr(data), or the data in time")

    def cells(key: str) -> list[Any]:
        return list(np.ravel(data.get(key, [])))

    contents.fallbacks.add(name)
    count, experiments = len(cells("Ts")), [text_of(each) for each in cells("ExperimentName")]
    for index in range(count):
        own = name if count == 1 else f"{name}.{experiments[index] if experiments else f'Exp{index + 1}'}"
        for side, letter in (("Output", "y"), ("Input", "u")):
            if not (values := cells(f"{side}Data")[index]).size:
                continue
            time = np.ravel(cells("SamplingInstants")[index : index + 1])
            time = time if time.size else cells("Ts")[index].item() * np.arange(len(values))
            titles = [text_of(each) for each in cells(f"{side}Name")]
            titles = titles or [f"{letter}{column + 1}" for column in range(values.shape[1])]
            seconds = time * _unit(data.get("TimeUnit", ""))
            contents.add_signal(f"{own}.{side}Data", values, titles, f"{own}.SamplingInstants", seconds)


def link_structs(contents: Contents) -> None:
    """Note the times and the names of the signals that are logged in plain structs."""
    variables = contents.variables
    for name, values in variables.items():
        # Simulink's "structure with time".
        if found := re.fullmatch(r"(?P<signal>(?P<run>.+)\.signals(\(\d+\))?)\.values", name):
            label = variables.get(f"{found['signal']}.label")
            if isinstance(label, str) and label and np.ndim(values) == 2:
                contents.titles[name] = _titles(label, min(values.shape))
        # ControlDesk saves signals as run.Y(i).Data. Their times are run.X.Data, or the X that XIndex counts to.
        if found := re.fullmatch(r"(?P<signal>(?P<run>.+)\.Y(\(\d+\))?)\.Data", name):
            index = np.ravel(variables.get(f"{found['signal']}.XIndex", 1))
            for axis in (
                f"{found['run']}.X",
                *(f"{found['run']}.X({each:g})" for each in index if isinstance(each, np.number)),
            ):
                time = np.ravel(variables.get(f"{axis}.Data", ""))
                if f"{axis}.Name" in variables and time.dtype.kind == "f" and (time[1:] > time[:-1]).all():
                    contents.times[name] = f"{axis}.Data"
                    contents.titles[name] = [str(variables.get(f"{found['signal']}.Name", ""))]
