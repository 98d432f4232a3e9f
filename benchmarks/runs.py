"""A small whole run beside the first release, in turns, with nothing compiled or cached."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.commands import cost
from benchmarks.timing import row

RELEASED = "4af49f3"
PROJECT = Path(__file__).parents[1]


@contextmanager
def released_source():
    """A folder with the first release, from the project's git history."""
    with TemporaryDirectory() as folder:
        files = subprocess.run(["git", "archive", RELEASED], cwd=PROJECT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=files.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{folder}/distheat"], check=True)
        yield folder


def whole_run(source, *settings, watch_memory=False):
    """The cost of `distheat run` with the code in `source`, in a new folder and with empty caches."""
    with TemporaryDirectory() as scratch:
        arguments = ("run", *settings, "--out", Path(scratch, "run"))
        return cost(*arguments, scratch=scratch, watch_memory=watch_memory, source=source)


def measure(quick=False):
    study, turns = (PROJECT / "tests/tiny.yaml", 1) if quick else (PROJECT / "benchmarks/small.yaml", 2)
    with released_source() as released:
        times = [[whole_run(source, study).seconds for source in (PROJECT, released)] for _ in range(turns)]
    ours, theirs = np.transpose(times)
    work, facts = "A small whole run, nothing compiled", {"seconds": ours, "seconds_beside": theirs}
    return [row(work, f"release {RELEASED}", ours / theirs, at_most=0.6, **facts)]
