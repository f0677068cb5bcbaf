"""Write the files in this folder again: `make results`."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from pipeline import Results

HERE = Path(__file__).parent.resolve()

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:

        def afdr(*arguments: str) -> bytes:
            command = [Path(sys.executable).with_name("afdr"), *arguments]
            return subprocess.check_output(command, cwd=folder, env=os.environ | {"COLUMNS": "100"})

        afdr("run", "--no-report")
        (HERE / "summary.txt").write_bytes(afdr("summary", "results/paper"))
        (HERE / "paper-table.md").write_bytes(afdr("paper-table"))
        figures = Results(Path(folder, "results/paper")).figures()
        for name in ("maps", "traces", "std_against_beta"):
            figures[name].savefig(HERE / f"{name}.png", dpi=130)
