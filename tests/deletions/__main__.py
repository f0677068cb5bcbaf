"""`python -m tests.deletions [WORD]` deletes each term in turn, or those whose file or name has WORD in it.

No file is changed. The tests are collected once, and each deletion replaces a function's code in a forked process,
so nothing is imported or compiled again. A term must therefore be inside a function, and not one that numba compiles.
"""

import gc
import multiprocessing
import os
import sys
import tempfile
from collections import defaultdict
from enum import IntEnum
from types import CodeType, FunctionType

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import pytest

from afdr_core import System, induced_norm
from tests.deletions.table import TESTS, tested_terms, untested_terms

SECONDS = 120  # after which a test is taken to hang


class Outcome(IntEnum):
    """Only a failed assertion counts. Any other error shows that the edit broke the code, not the proof."""

    PASSES = 0
    CRASHES = 1
    FAILS = 2


class Deletions:
    """A plugin that takes the place of pytest's loop over the tests."""

    def __init__(self, terms):
        self.terms, self.faults, self.functions = terms, [], defaultdict(list)

    def pytest_runtestloop(self, session):
        if session.testsfailed:
            raise session.Interrupted("the tests could not be collected")
        induced_norm(System(0.5, 1, 1, 0, 1))  # loads the compiled code, once for all
        session.config.pluginmanager.unregister(name="terminalreporter")
        self.items = session.items
        for each in gc.get_objects():
            if type(each) is FunctionType:
                self.functions[each.__code__.co_filename].append(each)
        gc.freeze()  # or each child would copy all memory by looking through it
        untouched = {test: self.outcome(test) for test in {term.test for term in self.terms}}
        for term in self.terms:
            if fault := term.misplaced():
                self.faults.append(fault)
            elif not any(item.originalname == term.test for item in self.items):
                self.faults.append(f"{term}: there is no {term.test}")
            elif untouched[term.test] != Outcome.PASSES:
                self.faults.append(f"{term}: {term.test} does not pass even with it")
            elif (outcome := self.outcome(term.test, term)) != Outcome.FAILS:
                self.faults.append(f"{term}: {term.test} {outcome.name.lower()} without it")
        return True

    def pytest_runtest_makereport(self, call):
        if call.excinfo is not None:
            failed = call.when == "call" and call.excinfo.errisinstance((AssertionError, pytest.fail.Exception))
            os._exit(Outcome.FAILS if failed else Outcome.CRASHES)

    def outcome(self, test, without=None):
        child = multiprocessing.get_context("fork").Process(target=self.run, args=(test, without))
        child.start()
        child.join(SECONDS)
        child.kill()
        return Outcome(child.exitcode) if child.exitcode in list(Outcome) else Outcome.CRASHES

    def run(self, test, without):
        if without is not None:
            codes = dict(codes_in(compile(without.source_without(), without.path, "exec")))
            for function in self.functions[str(without.path)]:
                function.__code__ = codes.get(function.__code__.co_qualname, function.__code__)
        for item in self.items:
            if item.originalname == test:
                item.ihook.pytest_runtest_protocol(item=item, nextitem=None)


def codes_in(code):
    """Yield the functions and methods of a module. Each brings along those that are nested in it."""
    for inner in code.co_consts:
        if isinstance(inner, CodeType) and "<" not in inner.co_qualname:
            yield inner.co_qualname, inner
            yield from codes_in(inner)


def main(word=""):
    deletions = Deletions([term for term in tested_terms() if word in str(term)])
    with tempfile.TemporaryDirectory() as folder:
        status = pytest.main([*map(str, TESTS), "-qq", "-m", "not slow", f"--basetemp={folder}"], plugins=[deletions])
    if status != pytest.ExitCode.OK:
        return status
    caught, untested = len(deletions.terms) - len(deletions.faults), untested_terms()
    lost = [fault for term in untested if (fault := term.misplaced())]
    print(*deletions.faults, *lost, sep="\n")
    print(
        f"{caught} of {len(deletions.terms)} deletions were caught. untested.toml explains {len(untested)} more terms."
    )
    return 1 if deletions.faults or lost or not caught else 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
