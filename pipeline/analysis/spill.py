"""A table of numbers that is filled by columns and read by rows, and goes to a temporary file once it is large."""

import tempfile
import threading
import weakref

import numpy as np

from afdr_core.support.checks import Array
from pipeline.support.errors import RunError

_NUMBERS_HELD = 2**22


class Spill:
    def __init__(self, rows: int) -> None:
        self._held: Array = np.empty((rows, max(_NUMBERS_HELD // rows, 1)))
        self._used, self._spilt = 0, 0  # columns of `_held`, and times that it has been written out
        self._lock = threading.Lock()

    def add(self, columns: Array) -> None:
        while columns.shape[1]:
            if self._used == self._held.shape[1]:
                self._write_out()
            count = min(columns.shape[1], self._held.shape[1] - self._used)
            self._held[:, self._used : self._used + count], columns = columns[:, :count], columns[:, count:]
            self._used += count

    def row(self, index: int) -> Array:
        width = self._held.shape[1]
        row = np.empty(self._spilt * width + self._used)
        with self._lock:
            for piece in range(self._spilt):
                self._file.seek(piece * self._held.nbytes + index * self._held[0].nbytes)
                self._file.readinto(row[piece * width : (piece + 1) * width].data)
        row[self._spilt * width :] = self._held[index, : self._used]
        return row

    def _write_out(self) -> None:
        try:
            if not self._spilt:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as this object)
                weakref.finalize(self, self._file.close)
            self._file.seek(self._spilt * self._held.nbytes)
            self._file.write(self._held.data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"could not write a temporary file in {tempfile.gettempdir()} ({error.strerror}). The statistics need "
                "about 10 bytes there for each run. Make room, or set TMPDIR to another folder."
            ) from None
        self._used, self._spilt = 0, self._spilt + 1
