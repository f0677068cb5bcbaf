"""Own a folder where the operating system cannot hold a lock: in S3, or on a file system without flock.

The owner is whoever created the highest-numbered file in .owner/, and it rewrites that file every few seconds. A file
that has stopped changing is taken over by creating the next number. No two clocks are compared. The owner changes
nothing unless it has renewed the lease within half of the time that a rival must wait.
"""

import copy
import json
import math
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from afdr_core import InputError
from afdr_core.support.phases import phase
from pipeline.storage.stores.store import Store
from pipeline.support.errors import RunError

OWNERS = ".owner"
_RENEWAL, _EXPIRY = 3.0, 30.0  # seconds
_RELEASED = b"released"


def taken(store: Store, by: str = "") -> InputError:
    """Return the error for a folder that has an owner."""
    problem = f"another afdr run{by} is writing here; wait for it to end, or choose another folder"
    return InputError(problem, source=str(store.location))


@contextmanager
def leasing(store: Store) -> Iterator[None]:
    """Hold the lease, and have `store` confirm it before each change."""
    lease, stopped = _Lease(copy.copy(store)), threading.Event()
    lease.acquire()

    def keep_renewing() -> None:
        while not stopped.wait(_RENEWAL):
            with suppress(OSError, RunError):  # the next change will try again, and say so
                lease.renew()

    threading.Thread(target=keep_renewing, daemon=True).start()
    store.confirm = lease.confirm
    try:
        yield
    finally:
        stopped.set()
        del store.confirm
        with suppress(OSError, RunError):  # it then expires by itself
            lease.release()


class _Lease:
    def __init__(self, store: Store) -> None:
        self._store, self._number = store, 0
        self._renewed_at: tuple[float, float] | None = None  # by the steady clock, and by the wall's
        self._lock, self._is_released = threading.Lock(), False
        self._holder = {"run": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid(), "boot": _boot()}

    def acquire(self) -> None:
        last = max(self._numbers(), default=0)
        seen = self._wait_out(last) if last else None
        self._number = last + 1
        try:
            self._store.create(self._name(self._number), self._beat())
        except FileExistsError:
            if _parsed(self._read(self._number)).get("run") != self._holder["run"]:  # else only the reply was lost
                raise taken(self._store) from None
        # The last owner may have woken up in the meantime. It looks for a successor only after it has written.
        if max(self._numbers()) != self._number or (last and self._read(last) != seen):
            self._store.delete(self._name(self._number))
            raise taken(self._store)
        with suppress(FileExistsError):
            self._store.create(self._name(self._number), _RELEASED)
            problem = (
                "is on a server that overwrites a file when asked only to create it, so two runs could write here at "
                "once; upgrade it to one that honours If-None-Match, or use a folder on a disk"
            )
            raise InputError(problem, source=str(self._store.location))
        for number in set(self._numbers()) - {self._number}:
            self._store.delete(self._name(number))
        self.renew()

    def renew(self) -> None:
        with self._lock:
            if self._is_released:
                raise RunError(f"this run no longer owns {self._store.location}.")
            if self._age() < _RENEWAL / 2:
                return
            started = time.monotonic(), time.time()
            self._store.write(self._name(self._number), self._beat())
            if max(self._numbers(), default=0) != self._number:
                self._renewed_at = None
                raise RunError(
                    f"another run took over {self._store.location} while this one was stopped or cut off. "
                    "Wait for that run to end."
                )
            self._renewed_at = started

    def confirm(self) -> None:
        while self._age() > _EXPIRY / 2 or self._is_released:
            self.renew()

    def release(self) -> None:
        """Mark the lease as given up. Its file stays, so that the numbers of leases never start again."""
        self._is_released = True
        if self._lock.acquire(timeout=_RENEWAL):
            self._store.write(self._name(self._number), _RELEASED)

    def _age(self) -> float:
        """Return the seconds since the last renewal, by whichever clock shows more.

        The steady clock stands still while a laptop sleeps, and the wall's can be set back.
        """
        if (then := self._renewed_at) is None:
            return math.inf
        return max(time.monotonic() - then[0], time.time() - then[1])

    def _wait_out(self, number: int) -> bytes:
        """Return a lease's last contents once it is known to be over."""
        seen = self._read(number)
        holder = _parsed(seen)
        is_here = (holder.get("host"), holder.get("boot")) == (self._holder["host"], self._holder["boot"])
        if seen == _RELEASED or (is_here and not _is_alive(holder.get("pid"))):
            return seen
        by, since = f" (process {holder.get('pid')} on {holder.get('host')})", time.monotonic()
        with phase(f"Waiting up to {_EXPIRY:g} s to see whether the last run{by} is still alive"):
            while time.monotonic() - since < _EXPIRY:
                time.sleep(_RENEWAL / 6)
                if (now := self._read(number)) == _RELEASED:
                    return now
                if now != seen:
                    raise taken(self._store, by)
        return seen

    def _numbers(self) -> list[int]:
        return [int(name) for name in self._store.sizes(OWNERS) if name.isdecimal()]

    def _name(self, number: int) -> str:
        return f"{OWNERS}/{number}"

    def _read(self, number: int) -> bytes:
        try:
            return bytes(self._store.read(self._name(number)))
        except FileNotFoundError:  # a later owner has cleared it away
            raise taken(self._store) from None

    def _beat(self) -> bytes:
        return json.dumps(self._holder | {"beat": uuid.uuid4().hex}).encode()


def _parsed(content: bytes) -> dict[str, Any]:
    with suppress(ValueError, TypeError):
        return dict(json.loads(content))
    return {}


def _boot() -> float:
    """Tell apart machines and containers that share a name, by the start of their first process."""
    with suppress(psutil.Error):
        return round(psutil.Process(1).create_time())
    return round(psutil.boot_time())


def _is_alive(pid: Any) -> bool:
    try:
        return not isinstance(pid, int) or psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)
