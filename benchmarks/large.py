"""What a large cluster asks of the client and its scheduler, and what a large folder asks of the summary.

python -m benchmarks.large [tasks] [s3] [summary]
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import cache

import dask
import numpy as np
import pyarrow as pa
from distributed import Worker

import pipeline
from benchmarks.measuring import afdr, describe_machine, print_table, spread
from pipeline.api.study import plan_of
from pipeline.execution.backends import QUIET, Backend
from pipeline.execution.blocks import split, task_seconds
from pipeline.execution.cluster_file import ClusterSettings
from pipeline.execution.dispatch import Shared
from pipeline.execution.rows import Rows
from pipeline.execution.workers import Workers
from pipeline.plan.plan import Plan
from pipeline.storage.stores.catalogue import store_at
from pipeline.storage.writer import open_writer
from tests.s3_server import S3Server

Lines = Iterator[tuple[str, str]]

WORKERS, TASKS, ROUNDS = 64, 768, 3


@cache
def _filler(rows: int) -> pa.Table:
    return pa.table({"run_id": np.zeros(rows, dtype=np.int8)})


def _serve(address: str) -> None:
    """Run all the workers in one other process. They only sleep, so that is enough."""

    async def serve() -> None:
        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
        workers = [await Worker(address, dashboard=False, **options) for _ in range(WORKERS)]
        await asyncio.gather(*(worker.finished() for worker in workers))

    logging.disable()
    with dask.config.set(QUIET):
        asyncio.run(serve())


def _round(workers: Workers, plan: Plan, seconds: float, home: str) -> tuple[float, float]:
    with open_writer(store_at(f"{home}/{uuid.uuid4().hex}"), plan) as writer:
        task = writer.delivery(lambda block: time.sleep(seconds) or _filler(100_000))
        started, spent = time.perf_counter(), time.process_time()
        with closing(Shared(workers, task).map(split(range(TASKS), 1))) as receipts:
            for _, receipt in receipts:
                assert receipt.content is None
                writer.add(receipt)
        cost, elapsed = time.process_time() - spent, time.perf_counter() - started
    return 1e3 * cost / TASKS, 100 * TASKS * seconds / WORKERS / elapsed


def _with_sleeping_workers(home: str, lengths: Sequence[float]) -> Lines:
    """The client, with the scheduler in its process, stores parts that sleeping workers have written."""
    plan = plan_of(pipeline.load_study())
    with Backend(cluster=ClusterSettings("local", (0, 0))).start() as workers:
        others = multiprocessing.get_context("spawn").Process(target=_serve, args=[workers.client.scheduler.address])
        others.start()
        try:
            workers.client.wait_for_workers(WORKERS)
            _round(workers, plan, 0.1, home)  # warms up
            for seconds in lengths:
                costs, shares = zip(*(_round(workers, plan, seconds, home) for _ in range(ROUNDS)), strict=True)
                yield f"{WORKERS} workers, tasks of {seconds:g} s: processor ms a task", spread(costs)
                yield "the workers' share of time in a task: %", spread(shares, ".0f")
        finally:
            others.kill()


def tasks() -> Lines:
    """At the real length of a task, and at a large cluster's rate."""
    with tempfile.TemporaryDirectory() as folder:
        yield from _with_sleeping_workers(folder, [task_seconds(WORKERS), WORKERS / 100])


def s3() -> Lines:
    """The same into a server on loopback, which comes with the `dev` extra."""
    with tempfile.TemporaryDirectory() as folder:
        server = S3Server(folder)
        os.environ.update(server.environment)
        server.start()
        try:
            yield from _with_sleeping_workers("s3://results", [task_seconds(WORKERS)])
        finally:
            server.kill()


def summary() -> Lines:
    """100 million rows. Each part has the same real runs, under its own ids."""
    size = 1_667
    plan = plan_of(replace(pipeline.load_study(), samples=1000 * size))
    table = Rows(plan)(range(size))

    def shifted(block: range) -> pa.Table:
        ids = np.arange(len(table)) + block.start * len(plan.grid.cells)
        return table.set_column(0, table.field(0), [ids]).set_column(1, table.field(1), [ids // len(plan.grid.cells)])

    with tempfile.TemporaryDirectory() as folder:
        with open_writer(store_at(folder), plan) as writer, ThreadPoolExecutor(2) as pool:
            for receipt in pool.map(writer.delivery(shifted), split(range(plan.stated.samples), size)):
                writer.add(receipt)
        usage = [afdr("summary", folder) for _ in range(ROUNDS)]
    yield "`afdr summary` of 100 million rows: s", spread(each.seconds for each in usage)
    yield "its peak memory: MB", spread((each.megabytes for each in usage), ".0f")


if __name__ == "__main__":
    gc.set_threshold(50_000)  # as the command does
    print(f"{describe_machine()}\n")
    for section in (tasks, s3, summary):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            print_table([section.__name__, f"median of {ROUNDS} (range)"], section())
