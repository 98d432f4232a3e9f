"""Finds the data files that a user's code reads, such as a file of weights, and hashes their content."""

import ast
import hashlib
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType

from distheat.core.plugins.live import is_installed
from distheat.core.plugins.sources import SourceFile

_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_SYSTEM = ("/proc/", "/sys/", "/etc/", "/usr/share/")
# Formats that libraries open from C, where Python does not see it.
_OPENED_FROM_C = (
    ".nc",
    ".nc4",
    ".h5",
    ".hdf5",
    ".grib",
    ".grib2",
    ".parquet",
    ".onnx",
    ".pt",
    ".safetensors",
)
_thread = threading.local()


@contextmanager
def files_read() -> Iterator[set[str]]:
    """A set that holds, after the block, the data files that this thread opened in it and did not write."""
    _listen()
    paths: set[str] = set()
    read: set[str] = set()
    written: set[str] = set()
    _thread.opened = read, written
    try:
        yield paths
    finally:
        _thread.opened = None
    paths.update(path for path in read - written if _is_data(os.path.abspath(path)))


def files_named(sources: Iterable[SourceFile]) -> Iterator[str]:
    """The files that the code names in quotes, of formats whose opening `files_read` may not see."""
    for source in sources:
        for node in ast.walk(ast.parse(source.text)):
            name = node.value if isinstance(node, ast.Constant) else None
            if isinstance(name, str) and name.endswith(_OPENED_FROM_C):
                yield from filter(os.path.isfile, (name, str(Path(source.path).parent / name)))


def content_hash(path: str) -> str:
    """A short hash of a file's bytes."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@cache
def _listen() -> None:
    sys.addaudithook(_on_event)  # it cannot be removed, so it is added once, and only for a user's code


def _on_event(event: str, arguments: tuple) -> None:
    if event == "open" and (opened := getattr(_thread, "opened", None)):
        path, _, flags = arguments
        if not isinstance(path, int) and not _is_a_library_s_own(sys._getframe(1)):
            opened[bool(flags & _WRITING)].add(os.fsdecode(path))


def _is_a_library_s_own(frame: FrameType | None) -> bool:
    """Whether the file is opened while a library is imported, or while JAX looks for a compiled program."""
    while frame and (is_installed(path := frame.f_code.co_filename) or path.startswith("<frozen")):
        if frame.f_code.co_name == "<module>" or frame.f_globals.get("__name__") == "jax._src.compiler":
            return True
        frame = frame.f_back
    return False


def _is_data(path: str) -> bool:
    is_code = path.endswith(".py") or "__pycache__" in Path(path).parts
    return os.path.isfile(path) and not (is_code or is_installed(path) or path.startswith(_SYSTEM))
