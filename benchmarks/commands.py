"""Runs distheat as a user would, in a fresh process, and watches its time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    """The time and the bytes of memory that one command took."""

    seconds: float
    memory: int  # the peak of all its processes together, with shared pages counted once
    driver: int  # the peak of the driver alone


def cost(*arguments, scratch, watch_memory=True, source=None):
    """The cost of a command. `scratch` holds its store and caches; `source` may hold another distheat."""
    private = {"XDG_DATA_HOME": str(scratch), "XDG_CACHE_HOME": str(scratch), "MLFLOW_TRACKING_URI": ""}
    private |= {"PYTHONPATH": str(source)} if source else {}
    command, start, peak, driver = (
        [sys.executable, "-m", "distheat", *map(str, arguments)],
        time.perf_counter(),
        0,
        0,
    )
    with tempfile.TemporaryFile("w+") as output:
        process = psutil.Popen(
            command, cwd=source, env=os.environ | private, stdout=output, stderr=subprocess.STDOUT
        )
        while watch_memory and process.poll() is None:
            with suppress(psutil.Error):
                own, *others = (
                    part.memory_full_info().pss for part in [process, *process.children(recursive=True)]
                )
                peak, driver = max(peak, own + sum(others)), max(driver, process.memory_info().rss)
            time.sleep(min(3, 0.5 + (time.perf_counter() - start) / 100))  # looking takes time from the run
        if process.wait():
            output.seek(0)
            raise RuntimeError(output.read())
    return Cost(time.perf_counter() - start, peak, driver)
