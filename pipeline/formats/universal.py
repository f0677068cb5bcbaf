"""Frequency responses in a universal file (UFF data set 58), through pyuff.

They are given as one matrix, `response`, with outputs and inputs in the order of their nodes and directions. If there
are several, each is also given alone, as `set1.response` and so on.
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyuff

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints

_FUNCTION, _FREQUENCY_RESPONSE, _FREQUENCY = 58, 4, 18  # the format's codes
_PADDING = re.compile(rb"(\d{4}[Ee][-+]\d{2,3}) +(?=\r?\n)")  # after a line's last number; pyuff takes it for one more


def read(path: Path, hints: Hints) -> Contents:
    with TemporaryDirectory() as folder:
        (unpadded := Path(folder, path.name)).write_bytes(_PADDING.sub(rb"\1", path.read_bytes()))
        file = pyuff.UFF(str(unpadded))
        functions = [file.read_sets(index) for index, kind in enumerate(file.get_set_types()) if kind == _FUNCTION]
    found = [each for each in functions if each["func_type"] == _FREQUENCY_RESPONSE]
    if not found:
        raise InputError(
            "holds no frequency response (data set 58, function type 4), which is all that afdr reads of UFF"
        )
    variables: dict[str, Any] = {}
    for number, each in enumerate(found, 1):
        if len(each["data"]) < each["num_pts"]:
            problem = f"has only {len(each['data']):,} of the {each['num_pts']:,} frequencies of set {number}"
            raise InputError(f"{problem}; save it again")
        each |= {name: each[name][: each["num_pts"]] for name in ("x", "data")}  # the last line may be padded
        if len(found) > 1:
            variables |= {f"set{number}.{_axis_name(each)}": each["x"], f"set{number}.response": each["data"]}
    return Contents(variables | _as_matrix(found))


def _axis_name(function: dict[str, Any]) -> str:
    """Name the axis by its unit. A frequency is in Hz unless its label says otherwise."""
    label = function["abscissa_axis_units_lab"].strip()
    if label.lower() in ("", "none"):
        label = "Hz" if function["abscissa_spec_data_type"] == _FREQUENCY else ""
    return f"frequency {label.replace('.', '')}".strip()


def _as_matrix(functions: list[dict[str, Any]]) -> dict[str, Any]:
    """Return nothing unless there is exactly one function for each entry, and all have the same frequencies."""
    by_place = {
        ((each["rsp_node"], abs(each["rsp_dir"])), (each["ref_node"], abs(each["ref_dir"]))): each for each in functions
    }
    outputs, inputs = (sorted(set(side)) for side in zip(*by_place, strict=True))
    first = functions[0]
    is_alike = all(
        _axis_name(each) == _axis_name(first) and np.array_equal(each["x"], first["x"]) for each in functions
    )
    if not (is_alike and len(functions) == len(by_place) == len(outputs) * len(inputs)):
        return {}

    def entry(output: tuple[int, int], source: tuple[int, int]) -> Any:
        """A negative direction is the opposite one. Each channel points as it does in the first row or column."""
        own, in_row, in_column = by_place[output, source], by_place[output, inputs[0]], by_place[outputs[0], source]
        flips = (own["rsp_dir"] != in_row["rsp_dir"]) + (own["ref_dir"] != in_column["ref_dir"])
        return (-1) ** flips * own["data"]

    response = np.array([[entry(output, source) for source in inputs] for output in outputs])
    return {_axis_name(first): first["x"], "response": np.moveaxis(response, -1, 0)}
