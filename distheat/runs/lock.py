"""Keeps two runs from using one folder at once. The lock of a run that has died blocks nobody."""

import fcntl
import json
import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil

from distheat.core.errors import DistheatError, RunError, UserError
from distheat.core.storage import DamagedFile, Folder

HEARTBEAT_SECONDS = 3.0
SILENCE_SECONDS = 30.0  # after which the holder of a lease counts as dead


def locked(out: Folder) -> AbstractContextManager[None]:
    """Hold the run folder for the length of a `with` block, or raise UserError if another run has it."""
    return _file_lock(out) if out.is_local else lease(out)


def _in_use(out: Folder, holder: dict[str, Any]) -> UserError:
    who = f" (process {holder['pid']} on {holder['host']})" if "pid" in holder else ""
    return UserError(f"Another run is using {out}{who}. Wait for it, stop it, or choose another --out.")


def _this_process() -> dict[str, Any]:
    """What another process needs to tell whether this one is still alive."""
    namespace = os.stat("/proc/self/ns/pid").st_ino if os.path.exists("/proc/self/ns/pid") else 0
    machine = f"{namespace}-{round(psutil.boot_time())}"  # a process id means nothing beyond these
    started = psutil.Process().create_time()
    return {"host": socket.gethostname(), "machine": machine, "pid": os.getpid(), "started": started}


@contextmanager
def _file_lock(out: Folder) -> Iterator[None]:
    """Lock a local folder with `flock`, which the kernel releases however the process ends."""

    def open_lock() -> int:
        os.makedirs(out.url, exist_ok=True)
        return os.open(f"{out.url}/.lock", os.O_RDWR | os.O_CREAT, 0o666)

    with os.fdopen(out.access("write to", open_lock), "r+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            holder = {}
            with suppress(ValueError):
                holder = json.loads(file.read())
            raise _in_use(out, holder) from None
        except OSError:  # some network file systems have no locks
            pass
        else:
            with suppress(OSError):
                file.truncate()
                file.write(json.dumps({"host": socket.gethostname(), "pid": os.getpid()}).encode())
            yield
            return
    with lease(out):
        yield


@contextmanager
def lease(out: Folder) -> Iterator[None]:
    """Lock a folder where there is no `flock`, as on an object store.

    A run claims it by creating the next numbered file in ``lock/``, which only one run can do. It then
    rewrites that file every few seconds. A claim that stops changing has expired, and may be taken over.
    """
    claims = out / "lock"
    last = _last_claim(claims)
    if last:
        _wait_until_free(out, claims, f"{last}.json")
    name, me = f"{last + 1}.json", _this_process()
    if not claims.create(name, json.dumps(me).encode()):
        raise _in_use(out, {})
    done, lost = threading.Event(), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(DistheatError):
                if _last_claim(claims) > last + 1:
                    lost.set()
                    os.kill(os.getpid(), signal.SIGTERM)  # a job in the background ignores SIGINT
                    return
                claims.write_json(name, me | {"beat": time.time()})

    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    except KeyboardInterrupt:
        if lost.is_set():
            raise RunError(f"This run fell silent for too long, and another has taken over {out}.") from None
        raise
    finally:
        done.set()
        heart.join()
        with suppress(DistheatError):
            claims.write_json(name, {"released": True})


def _last_claim(claims: Folder) -> int:
    stems = (name.removesuffix(".json") for name in claims.names())
    return max((int(stem) for stem in stems if stem.isdigit()), default=0)


def _wait_until_free(out: Folder, claims: Folder, name: str) -> None:
    """Return once the last claim's holder is known to be gone; raise UserError if it is alive.

    The claim is watched for a change, because the clocks of two machines may differ.
    """
    try:
        holder, me = claims.read_json(name), _this_process()
    except DamagedFile:  # a living holder rewrites it every few seconds
        return
    if holder.get("released"):
        return
    if (holder["host"], holder["machine"]) == (me["host"], me["machine"]):
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(holder["pid"])
            if abs(process.create_time() - holder["started"]) < 2 and process.status() != "zombie":
                raise _in_use(out, holder)
        return
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 3)
        now = claims.read_json(name)
        if now.get("released"):
            return
        if now != holder:
            raise _in_use(out, holder)
