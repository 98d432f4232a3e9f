"""Runs distheat in a process of its own, and finds every process that it started."""

import os
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager, suppress

import psutil

PATIENCE = 600
# For tests of processes and not of networks: each new worker has to trace and compile the network again.
ONE_BLOCK = ("model.network=gated", "model.options.levels=[0]")
# Tests that were started in the background would hand down an ignored Ctrl-C.
AS_IN_A_TERMINAL = "import signal; signal.signal(2, signal.default_int_handler); import distheat.__main__"


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


class Driver:
    """Ray renames its workers, which hides their environment, so they are known by their session."""

    def __init__(self, arguments, folder, prefix=()):
        self.log = folder / f"{uuid.uuid4().hex}.txt"
        own = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
        with self.log.open("w") as log:
            command = [*map(str, prefix), sys.executable, "-c", AS_IN_A_TERMINAL, *map(str, arguments)]
            self.process = subprocess.Popen(command, env=own, stdout=log, stderr=log, start_new_session=True)

    def wait_for(self, condition):
        wait_until(lambda: condition() or self.process.poll() is not None)
        assert self.process.poll() is None, self.log.read_text()

    def finish(self):
        return self.process.wait(PATIENCE), self.log.read_text()

    def survivors(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error, ProcessLookupError):
                if os.getsid(process.pid) == self.process.pid and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found


@contextmanager
def started(*arguments, folder, prefix=()):
    driver = Driver(arguments, folder, prefix)
    try:
        yield driver
    finally:
        for process in driver.survivors():
            with suppress(psutil.Error):
                process.kill()
        driver.process.wait()
