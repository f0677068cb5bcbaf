"""What the tests of stand-in queues and of a real Slurm share."""

import os
from pathlib import Path

from tests.support import ROOT

OPTIONS = (
    "cores: 2, processes: 2, memory: 2GB, scheduler_options: {host: 127.0.0.1}, worker_extra_args: [--host, 127.0.0.1]"
)

BANNER = "echo 'Welcome to Stampede3, caf\xe9 open at 9'"


def shipped_example():
    return "kind: slurm" + (ROOT / "cluster.yaml").read_text().partition("# kind: slurm")[2].replace("\n# ", "\n")


def commands(**scripts):
    """Write shell scripts, and return a PATH that finds them first."""
    Path("bin").mkdir(exist_ok=True)
    for name, script in scripts.items():
        Path("bin", name).write_bytes(f"#!/bin/sh\n{script}\n".encode("latin-1"))
        Path("bin", name).chmod(0o755)
    return f"{Path('bin').resolve()}:{os.environ['PATH']}"
