"""Reads and writes files on a local disk or an object store. Writes are atomic: no file is seen half done."""

import errno
import hashlib
import io
import json
import os
import uuid
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import fsspec
import numpy as np

from distheat.core.errors import RunError, UserError
from distheat.core.network import filesystem, retrying, upload_limit
from distheat.core.redaction import redact

T = TypeVar("T")
Arrays = dict[str, np.ndarray]


def is_local(url: str) -> bool:
    """Whether this is a path on this machine, rather than the address of a bucket or a server."""
    return "://" not in url or url.startswith("file://")


def fingerprint(*parts: object) -> str:
    """A short digest of values that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def pack_arrays(arrays: Mapping[str, Any], compress: bool = False) -> bytes:
    """Arrays as the bytes of an ``.npz`` file, which holds a checksum of each and no pickle."""
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


class DamagedFile(RunError):
    """Raised for a stored file that exists but cannot be decoded."""


def unpack_arrays(content: bytes, name: str, only: Collection[str] | None = None) -> Arrays:
    """The arrays in the bytes of an ``.npz`` file, which messages call `name`. No pickle is loaded.

    With `only`, the other arrays are checked for damage but not decoded.
    """
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            if only is not None and (damaged := stored.zip.testzip()):
                raise ValueError(f"bad checksum of {damaged}")
            return {key: stored[key] for key in (stored.files if only is None else only)}
    except Exception as error:  # zipfile, zlib and NumPy each have their own
        raise DamagedFile(f"{name} is damaged ({error}). Restore it, or delete it and run again.") from error


class Folder:
    """A local path or an fsspec URL. It holds only the address, so it can be sent to a worker.

    `is_temporary` marks a run folder that is deleted when its command ends, so that nobody sees its report.
    """

    def __init__(self, url: str | os.PathLike[str], is_temporary: bool = False) -> None:
        url = os.fspath(url)
        self.is_temporary = is_temporary
        self.is_local = is_local(url)
        if self.is_local:
            self.url = os.path.abspath(os.path.expanduser(url.removeprefix("file://")))
        else:
            self.url = url.rstrip("/")

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.url}/{name}")

    def __str__(self) -> str:
        return redact(self.url)

    def exists(self, name: str) -> bool:
        return self._do("look for", name, lambda fs, path: fs.exists(path))

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted; none if the folder does not exist."""
        try:
            paths = self._do("list", "", lambda fs, path: fs.ls(path, detail=False))
        except FileNotFoundError:
            return []
        names = (path.rstrip("/").rpartition("/")[2] for path in paths)
        return sorted(name for name in names if not name.endswith(".partial"))

    def remove(self, name: str) -> None:
        """Delete a file, if it exists."""
        if self.exists(name):
            self._do("delete", name, lambda fs, path: fs.rm_file(path))

    def read_bytes(self, name: str) -> bytes:
        # To read in parts, s3fs would first ask for the size, which doubles the requests.
        whole = {"max_concurrency": 1} if self.url.startswith("s3://") else {}
        return self._do("read", name, lambda fs, path: fs.cat_file(path, **whole))

    def write_bytes(self, name: str, content: bytes) -> None:
        """Write a file atomically: by one upload to an object store, or by a rename on a disk."""
        if self.is_local:
            self._do("write", name, lambda _, path: _write_then_rename(Path(path), content))
        else:
            self._do(
                "write", name, lambda fs, path: fs.pipe_file(path, content, **upload_limit(fs, len(content)))
            )

    def create(self, name: str, content: bytes) -> bool:
        """Write a file only if there is none of that name, and say whether it was written."""

        def attempt(fs: Any, path: str) -> bool:
            try:
                fs.pipe_file(path, content, mode="create", **upload_limit(fs, len(content)))
            except FileExistsError:  # perhaps our own, if the answer to an earlier attempt was lost
                return fs.cat_file(path) == content
            return True

        if self.is_local:
            self.access("write to", lambda: os.makedirs(self.url, exist_ok=True))
        return self._do("write", name, attempt)

    def read_json(self, name: str) -> Any:
        content = self.read_bytes(name)
        try:
            return json.loads(content)
        except ValueError as error:
            raise DamagedFile(
                f"{self}/{name} is damaged ({error}). Restore it, or delete it and run again."
            ) from error

    def write_json(self, name: str, value: object) -> None:
        """Write strict JSON. NaN is refused, so store None for what is undefined."""
        self.write_bytes(name, (json.dumps(value, indent=1, allow_nan=False) + "\n").encode())

    def read_arrays(self, name: str, only: Collection[str] | None = None) -> Arrays:
        return unpack_arrays(self.read_bytes(name), f"{self}/{name}", only)

    def write_arrays(self, name: str, arrays: Mapping[str, Any], compress: bool = False) -> None:
        self.write_bytes(name, pack_arrays(arrays, compress))

    def access(self, verb: str, action: Callable[[], T]) -> T:
        """Run `action`, which touches this folder, with retries and plain messages."""
        with explained(f"{verb} {self}"):
            return action() if self.is_local else retrying(action, f"{verb} {self}")

    def _do(self, verb: str, name: str, action: Callable[[Any, str], T]) -> T:
        target = self / name if name else self
        if self.is_local:  # not through url_to_fs, which reads "::" in a path as a chain of URLs
            return target.access(verb, lambda: action(fsspec.filesystem("file"), target.url))
        fs = filesystem(self.url)
        try:
            return target.access(verb, lambda: action(fs, target.url))
        except FileNotFoundError:
            if verb != "write":
                raise
            raise UserError(
                f"Could not write {target}: the bucket does not exist. Check its name, or create it."
            ) from None


@contextmanager
def explained(what: str) -> Iterator[None]:
    """Turn a full disk or a refused path into an error that begins "Could not `what`"."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(
                f"Could not {what}: the disk is full. Finished work is kept; "
                "free some space and run the same command to resume."
            ) from error
        refused = PermissionError | NotADirectoryError | IsADirectoryError | FileExistsError
        if isinstance(error, refused) or error.errno == errno.EROFS:
            reason = redact(error.strerror or str(error))
            raise UserError(f"Could not {what}: {reason}. Check the path and your access to it.") from error
        raise


def _write_then_rename(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    aside = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with aside.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        aside.replace(path)
    finally:
        aside.unlink(missing_ok=True)
