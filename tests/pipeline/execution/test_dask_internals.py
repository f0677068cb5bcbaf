"""Dask promises nothing about these parts. If a test here fails after an upgrade, mend `pipeline/execution`."""

import inspect

import distributed
import pytest
from dask.tokenize import tokenize
from distributed import Client, Worker

from pipeline.execution.backends import _local, _security
from pipeline.execution.cluster_file import ClusterSettings
from pipeline.execution.dispatch import _Box
from pipeline.execution.fleet import Pace
from pipeline.execution.job_queues import queue_cluster

CHANGED = f"distributed {distributed.__version__}, or dask-jobqueue, has changed an internal"


@pytest.fixture
def client():
    with _local(ClusterSettings("threads", threads=1)) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_the_intervals_of_a_large_cluster_can_be_set(client):
    scheduler = client.cluster.scheduler
    streams = [client.scheduler_comm, scheduler.client_comms[client.id]]
    assert all("interval" in vars(each) for each in streams), f"{CHANGED}: messages will not be bundled"
    assert "heartbeat_worker" in scheduler.handlers, f"{CHANGED}: heartbeats will not be slowed"
    assert "stealing" in scheduler.periodic_callbacks, f"{CHANGED}: work stealing will not be slowed"
    Pace(scheduler).adjust(client, cores=1000)
    assert [each.interval for each in streams] == [0.25, 0.25]
    assert scheduler.periodic_callbacks["stealing"].callback_time == 2000


def test_a_scheduler_without_those_parts_keeps_its_own_pace(client):
    Pace(object()).adjust(client, cores=1000)
    assert client.submit(abs, -2).result() == 2


def test_a_worker_can_be_closed_without_waiting_for_its_task():
    assert "executor_wait" in inspect.signature(Worker.close).parameters, f"{CHANGED}: see _ThreadWorker"


def test_a_cluster_says_how_to_make_a_member_and_where_its_credentials_are(client):
    assert client.cluster.new_spec.keys() == {"cls", "options"}, f"{CHANGED}: see Fleet._launch"
    options = {"cores": 1, "memory": "1GB", "scheduler_options": {"host": "127.0.0.1"}}
    settings = ClusterSettings("slurm", options=options, tls=True)
    with queue_cluster(settings, _security(settings)) as cluster:
        assert cluster.new_spec["cls"] is cluster.job_cls, f"{CHANGED}: see _launched"
        files = [getattr(cluster, name, None) for name in ("_job_ca_file", "_job_cert", "_job_key")]
        assert all(files), f"{CHANGED}: temporary credentials will stay on disk until they are collected; see _close"


def test_dask_does_not_hash_what_is_in_a_box():
    class Opaque:
        def __repr__(self):
            raise AssertionError("it was looked at")

        __reduce__ = __repr__

    first, second = _Box(Opaque()), _Box(Opaque())
    assert tokenize(first, ensure_deterministic=True) != tokenize(second, ensure_deterministic=True)
