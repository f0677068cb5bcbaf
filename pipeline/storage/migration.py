"""Rows of earlier formats, in today's columns."""

import math

import pyarrow as pa

from afdr_core.model.true_plants import NOMINAL
from pipeline.execution.columns import SCHEMA

# Format 1 had no true plants and no energy filter. What it did not measure is null.
_ADDED_IN_FORMAT_2 = {"plant": NOMINAL, "rms_bound": math.inf} | dict.fromkeys(["beta_limit", "std_u", "peak_u", "rms"])


def upgraded(table: pa.Table, columns: list[str]) -> pa.Table:
    """Return `columns` of a table that may lack the newer ones."""
    for name in columns:
        if name not in table.column_names:
            field = SCHEMA.field(name)
            table = table.append_column(field, pa.repeat(pa.scalar(_ADDED_IN_FORMAT_2[name], field.type), len(table)))
    return table.select(columns)
