"""FITS, through astropy. An image is a variable named after its HDU, and so is each column and header card."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from pipeline.formats.contents import Contents, Hints, check_unpacked
from pipeline.formats.sample_times import SECONDS, from_variable, seconds_in


def read(path: Path, hints: Hints) -> Contents:
    contents = Contents()
    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as file:
        file.verify("silentfix+ignore")  # a card whose text has no quotes, say
        check_unpacked(sum(8 * math.prod(hdu.shape) if hdu.is_image else hdu.size for hdu in file))
        names = [hdu.name for hdu in file]
        for index, hdu in enumerate(file):
            name = hdu.name if hdu.name and names.count(hdu.name) == 1 else f"HDU{index}"
            with contents.part(name):
                contents.variables.update(_variables(name, hdu))
    return contents


def _variables(name: str, hdu: Any) -> dict[str, Any]:
    variables = {f"{name}.{key}": value for key, value in _settings(hdu.header).items()}
    if hdu.is_image and hdu.data is not None:
        variables[name] = np.array(hdu.data)
    for column in () if hdu.is_image else hdu.columns:
        is_time = column.unit in SECONDS or (column.unit and column.name.upper() == "TIME")
        unit = f" ({column.unit})" if is_time and column.unit != "s" else ""
        variables[f"{name}.{column.name}{unit}"] = np.array(hdu.data[column.name])
    return variables


def _settings(header: Any) -> dict[str, Any]:
    """Return the numbers in a header, and any sample time that is text. The step along an axis of time becomes `dt`."""
    numbers = {key: value for key, value in header.items() if type(value) in (int, float)}
    for axis in range(1, header.get("NAXIS", 0) + 1):
        unit = str(header.get(f"CUNIT{axis}", "")).lower()
        if f"CDELT{axis}" in numbers and (
            unit in SECONDS or str(header.get(f"CTYPE{axis}")).upper() in ("TIME", "UTC")
        ):
            numbers["dt"] = numbers[f"CDELT{axis}"] * seconds_in(unit)
    return {key: value for key, value in header.items() if isinstance(value, str) and from_variable(key, 1)} | numbers
