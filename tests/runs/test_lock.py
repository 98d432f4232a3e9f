import subprocess
import sys
import time
import uuid

import pytest

from distheat.core.errors import RunError, UserError
from distheat.core.storage import Folder
from distheat.runs import lock
from distheat.runtime.caller import termination_as_interrupt

HOLD = """
import sys
from distheat.runs import lock
from distheat.core.storage import Folder
with getattr(lock, sys.argv[1])(Folder(sys.argv[2])):
    print(flush=True)
    input()
"""


@pytest.fixture
def bucket(monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lock, "SILENCE_SECONDS", 1)
    return Folder(f"memory://{uuid.uuid4().hex}")


@pytest.mark.parametrize("kind", ["locked", "lease"])
def test_a_live_run_keeps_others_out_and_a_killed_one_does_not(kind, tmp_path):
    take, pipes = getattr(lock, kind), {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, kind, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(UserError, match=f"process {holder.pid}"), take(Folder(tmp_path)):
            pass
        holder.kill()
    for _ in range(2):
        with take(Folder(tmp_path)):
            pass


def test_a_holder_on_another_machine_is_known_by_its_heartbeat(bucket, monkeypatch):
    elsewhere = lock._this_process() | {"host": "elsewhere"}
    with lock.locked(bucket):
        monkeypatch.setattr(lock, "_this_process", lambda: elsewhere)
        with pytest.raises(UserError, match="Another run"), lock.locked(bucket):
            pass
    (bucket / "lock").write_json("2.json", elsewhere | {"host": "silent"})
    with lock.locked(bucket):
        assert (bucket / "lock").read_json("3.json")["host"] == "elsewhere"


def test_a_run_that_was_taken_for_dead_stops(bucket):
    with termination_as_interrupt(), pytest.raises(RunError, match="taken over"), lock.locked(bucket):
        (bucket / "lock").write_json("2.json", {})
        time.sleep(20)
