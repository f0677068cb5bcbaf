"""Follow a page of the manual in a folder, as its reader would."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from tests.c_programs import CC
from tests.support import ROOT


def follow(folder, name="tutorial.md"):
    """Yield each line that the page quotes, with the lines that its commands really printed."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment, printed = os.environ | {"PATH": path, "COLUMNS": "100", "CC": shlex.join(CC)}, []
    page = (ROOT / "docs" / name).read_text(encoding="utf-8")
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language in ("yaml", "python"):
            if file := re.match(r"# (\S+)\n", text):  # any other block is a fragment
                Path(folder, file[1]).write_text(text, encoding="utf-8")
        elif language == "sh":
            done = subprocess.run(["sh", "-ec", text], cwd=folder, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr
            printed = done.stdout.splitlines()
        else:
            yield from ((line, printed) for line in text.splitlines())
