"""Run the command in a process of its own, forked from one that has done its imports. They take most of a short run."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

IS_POSSIBLE = "forkserver" in multiprocessing.get_all_start_methods()
_IMPORTS = ["tests.forked", "pipeline.cli", "pipeline.api.runner", "pipeline.api.results", "pipeline.report.page"]


def run(arguments, timeout):
    """Stand in for `subprocess.run`, with the output captured as text."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_IMPORTS)
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        child = context.Process(target=_command, args=(arguments, Path.cwd(), dict(os.environ), outputs))
        child.start()
        child.join(timeout)
        child.kill()
        return subprocess.CompletedProcess(arguments, child.exitcode, *(each.read_text() for each in outputs))


def _command(arguments, folder, environment, outputs):
    from pipeline.cli import main

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = arguments
    main()
