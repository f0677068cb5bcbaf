"""The columns of the runs table. docs/results.md defines each."""

import pyarrow as pa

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
    ]
)
