"""NumPy's .npy and .npz. The one array of a .npy file is called `data`."""

from pathlib import Path

import numpy as np

from afdr_core import InputError
from pipeline.formats.contents import Contents, Hints, check_unpacked, fields


def read(path: Path, hints: Hints) -> Contents:
    try:
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return Contents(fields("data", loaded))
        with loaded as archive:
            check_unpacked(sum(entry.file_size for entry in archive.zip.infolist()))
            return Contents({key: array for name in archive for key, array in fields(name, archive[name]).items()})
    except ValueError as error:
        if "pickle" in str(error):
            raise InputError("holds Python objects or is not a NumPy file; save plain numeric arrays") from None
        raise
