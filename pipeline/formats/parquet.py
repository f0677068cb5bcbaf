"""Parquet, through pyarrow."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.formats.contents import Column, Contents, Hints, check_unpacked
from pipeline.formats.sample_times import from_text


def read(path: Path, hints: Hints) -> Contents:
    with path.open("rb") as stream, pq.ParquetFile(stream) as file:
        check_unpacked(8 * file.metadata.num_rows * file.metadata.num_columns)
        table, notes = file.read(), file.metadata.metadata or {}
    columns = []
    for name, data in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_timestamp(data.type) or pa.types.is_duration(data.type):
            times = data.to_numpy()
            columns.append(Column([name], (times - times[:1]) / np.timedelta64(1, "s"), is_clock=True))
        elif pa.types.is_floating(data.type) or pa.types.is_integer(data.type):
            columns.append(Column([name], data.to_numpy().astype(float)))
    # pandas keeps a frame's `attrs` among these, as JSON.
    lines = (b"=".join(note).decode(errors="replace") for note in notes.items() if note[0] != b"ARROW:schema")
    return Contents(columns=columns, sample_times=[each for line in lines for each in from_text(line)])
