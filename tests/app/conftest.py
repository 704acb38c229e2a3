import logging
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest
import xarray as xr

from scorefilter.app.cli import main

SCRIPT = Path(__file__).parents[2] / "scripts" / "assimilate.py"

# A user's model. A file `at-T` beside it holds a statement to run once, on the way to time T.
# The check before a run only ever goes from time 0 to 1.
WALK = """
import os, signal, time
from pathlib import Path

import scorefilter

def make(gain=0.9, **settings):
    def transition(x, t):
        trap = Path(f"at-{t + 1:g}")
        if trap.exists() and gain == 0.9:
            statement = trap.read_text()
            trap.unlink()
            exec(statement)
        return gain * x

    settings = {"dim": 2, "process_std": 0.1, "obs_std": 0.2} | settings
    return scorefilter.Model(transition=transition, **settings)
"""


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def lines(self):
        """Standard error without the progress bar."""
        lines = self.err.replace("\r", "\n").splitlines()
        return [line for line in lines if line.strip() and "| step " not in line]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A user's working directory, with the model `walk` in it."""
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "walk.yaml").write_text("_target_: walk.make\ngain: 0.9\n")
    (tmp_path / "walk.py").write_text(WALK)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(home, monkeypatch, capsys):
    """Run the command in this process, without the figures and the logger that slow it down."""
    monkeypatch.setattr("scorefilter.report.figures.save_figures", lambda *_: [])
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging, "raiseExceptions", True)
    level, enabled = logging.root.level, [x for x in loggers() if not x.disabled]

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(["logger=none", *line.split()])
        return Outcome(stop.value.code, *capsys.readouterr())

    yield run
    for name in ("walk", "mine"):
        sys.modules.pop(name, None)
    for handler in logging.root.handlers:
        handler.close()
    logging.root.setLevel(level)
    for logger in enabled:
        logger.disabled = False


def loggers():
    return [x for x in logging.root.manager.loggerDict.values() if isinstance(x, logging.Logger)]


@pytest.fixture
def spawn(home):
    """Start the command as a process of its own. `.outcome()` waits for it."""
    started = []

    class Process(subprocess.Popen):
        def outcome(self):
            out, err = self.communicate(timeout=400)
            return Outcome(self.returncode, out, err)

    def start(line, prefix=(), flags=(), **env):
        arguments = [*prefix, sys.executable, *flags, SCRIPT, "logger=none", *line.split()]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
        started.append(Process(arguments, text=True, env=os.environ | env, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def assert_same_results():
    """Assert that two jobs stored the same numbers, bit for bit, timings apart."""

    def compare(*folders):
        one, other = (xr.load_dataset(Path(folder) / "results.nc") for folder in folders)
        timings = [name for name in one if "seconds" in name]
        xr.testing.assert_equal(one.drop_vars(timings), other.drop_vars(timings))
        assert len({(Path(folder) / "estimates.csv").read_bytes() for folder in folders}) == 1

    return compare
