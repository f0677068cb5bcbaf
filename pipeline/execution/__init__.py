"""Compute a plan's rows on Dask workers.

`with backends.Backend(…).start() as workers` gives threads, local processes or a batch queue's jobs. Then
`dispatch.Shared(workers, task).map(blocks)` sends the task once, and yields each block's result as it comes. The task
of a study is `rows.Rows`, which simulates, and takes each sample's limits from `sample_proofs`. `columns` has the
schema of what it returns.
"""
