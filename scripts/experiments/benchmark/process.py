"""A measurement in a process that has done nothing else, so that its peak memory is its own."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).resolve().parents[2]


def output_of(module: str, *arguments: str) -> Any:
    """Run one of these modules as a program, and return the JSON on its last line."""
    # The experiments are not installed, so the new process must be told where they are.
    path = os.pathsep.join(filter(None, [str(SCRIPTS), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-m", module, *arguments]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": path}
    )
    if done.returncode:
        raise RuntimeError(f"{' '.join(arguments)} failed: {done.stderr[-400:]}")
    return json.loads(done.stdout.splitlines()[-1])
