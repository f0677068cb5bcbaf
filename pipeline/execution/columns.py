"""The columns of the runs table, and those that earlier formats lack. docs/results.md defines each."""

import math
from collections.abc import Sequence

import pyarrow as pa

from afdr_core.model.true_plants import NOMINAL
from pipeline.study.requirements import Requirement, column_of

SCHEMA = pa.schema(
    [
        pa.field("run_id", pa.int64(), nullable=False),
        pa.field("sample", pa.int64(), nullable=False),
        pa.field("delta", pa.float64(), nullable=False),
        pa.field("beta", pa.float64(), nullable=False),
        pa.field("arm", pa.string(), nullable=False),
        pa.field("learner", pa.string(), nullable=False),
        pa.field("delta_norm", pa.float64(), nullable=False),
        pa.field("std_before", pa.float64()),
        pa.field("std_after", pa.float64(), nullable=False),
        pa.field("peak", pa.float64(), nullable=False),
        pa.field("diverged", pa.bool_(), nullable=False),
        pa.field("diverged_at", pa.float64()),
        pa.field("saturation", pa.float64(), nullable=False),
        pa.field("certified", pa.bool_(), nullable=False),
        pa.field("peak_bound", pa.float64(), nullable=False),
        pa.field("inner_unstable", pa.bool_()),
        pa.field("plant", pa.string(), nullable=False),
        pa.field("beta_limit", pa.float64()),
        pa.field("std_u", pa.float64()),
        pa.field("peak_u", pa.float64()),
        pa.field("rms", pa.float64()),
        pa.field("rms_bound", pa.float64(), nullable=False),
        pa.field("std_settled", pa.float64()),
        pa.field("std_performance", pa.float64()),
        pa.field("actuator_saturation", pa.float64(), nullable=False),
        pa.field("running_amplification_db", pa.float64()),
        pa.field("amplification_bound_db", pa.float64()),
        pa.field("scenario", pa.string(), nullable=False),
        pa.field("passed", pa.bool_()),
    ]
)


def schema_for(requirements: Sequence[Requirement]) -> pa.Schema:
    return pa.schema([*SCHEMA, *(pa.field(column_of(each), pa.float64(), nullable=False) for each in requirements)])


# Format 1 had no true plants and no energy filter, format 2 no limits on the actuator, and format 3 no
# amplification filter, scenarios or requirements. What an earlier format did not measure is null.
_IMPLIED = {"plant": NOMINAL, "scenario": NOMINAL, "rms_bound": math.inf, "actuator_saturation": 0.0}


def upgraded(table: pa.Table, columns: list[str]) -> pa.Table:
    """Return `columns` of a table that may lack the newer ones."""
    for name in columns:
        if name not in table.column_names:
            field = SCHEMA.field(name)
            table = table.append_column(field, pa.repeat(pa.scalar(_IMPLIED.get(name), field.type), len(table)))
    return table.select(columns)
