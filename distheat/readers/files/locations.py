"""Turns paths, folders, globs and URLs into the files and stores that they name, and fetches remote bytes.

A request that fails is never taken for an absent file. Nothing is decoded here.
"""

import glob
import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatch
from functools import partial
from typing import Any, NamedTuple, TypeVar

from distheat.core.errors import UserError, did_you_mean
from distheat.core.network import filesystem, is_http, is_public, is_refusal, refused, retrying
from distheat.core.redaction import redact
from distheat.core.storage import Folder, explained, fingerprint, is_local

ZARR_MARKS = (".zmetadata", "zarr.json", ".zgroup")
SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf", ".grib", ".grib1", ".grib2", ".grb", ".grb2", ".zip")
_SIDE_FILES = (".idx", ".md", ".txt", ".md5", ".sha256")
T = TypeVar("T")


def find_locations(sources: Sequence[str], anonymous: bool = False) -> list[str]:
    """Every file and Zarr store that the sources name, once each: absolute paths and URLs."""
    locations: list[str] = []
    for source in sources:
        with explained(f"read {redact(source)}"):
            locations += _local(source) if is_local(source) else _remote(source, anonymous)
    return list(dict.fromkeys(locations))


def zarr_mark(url: str, anonymous: bool) -> tuple[str, bytes] | None:
    """The name and content of the file that makes a remote address a Zarr store."""
    if url.partition("?")[0].lower().endswith(SUFFIXES):
        return None
    fs = filesystem(url, anonymous)
    for mark in ZARR_MARKS:
        content = fetch(fs, inside(url, mark), confirm=True)
        if content is not None:
            return mark, content
    return None


def remote_facts(url: str, anonymous: bool) -> dict:
    """What the server says of a remote file, such as its size. Refuses an address with nothing there."""
    try:
        return request(partial(filesystem(url, anonymous).info, url), url)
    except FileNotFoundError:
        raise UserError(f"There is no file or Zarr store at {redact(url)}. Check the address.") from None


def is_store(path: str) -> bool:
    """Whether a local folder is a Zarr store."""
    return any(os.path.isfile(os.path.join(path, mark)) for mark in ZARR_MARKS)


def folder_contents(folder: str) -> list[str]:
    """The data files and stores in a local folder, at any depth."""
    if is_store(folder):
        return [folder]
    locations = []
    for parent, folders, files in os.walk(folder, followlinks=True):
        visible = [name for name in sorted(folders) if not name.startswith((".", "__MACOSX"))]
        stores = [name for name in visible if is_store(os.path.join(parent, name))]
        here = os.path.realpath(parent) + os.sep
        folders[:] = [  # a link to a folder above would never end
            name
            for name in visible
            if name not in stores
            and not here.startswith(os.path.realpath(os.path.join(parent, name)) + os.sep)
        ]
        wanted = [name for name in files if name.lower().endswith(SUFFIXES) and not name.startswith(".")]
        locations += [os.path.join(parent, name) for name in sorted(stores + wanted)]
    return locations


def require_outside(target: Folder, inputs: Mapping[str, str]) -> None:
    """Refuse to write what would then be read as input. `inputs` has each source with what it is in words."""
    for source, whose in inputs.items():
        if takes_in(Folder(source), target):
            raise UserError(
                f"{target} would become part of {whose}, {Folder(source)}. Choose an --out outside it."
            )


def takes_in(source: Folder, target: Folder) -> bool:
    """Whether a source, which may be a glob, names the target or a folder above it, even through links."""
    patterns, paths = {source.url}, {target.url}
    if source.is_local and target.is_local:
        patterns.add(os.path.realpath(source.url))
        paths.add(real := os.path.realpath(target.url))
        with suppress(UserError):  # a source that has gone has no links
            for folder in {os.path.dirname(location) for location in find_locations([source.url])}:
                if real.startswith((linked := os.path.realpath(folder)) + os.sep):
                    paths.add(folder + real.removeprefix(linked))
    return any(_begins_with(path.split("/"), pattern.split("/")) for path in paths for pattern in patterns)


def _begins_with(parts: list[str], pattern: list[str]) -> bool:
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_begins_with(parts[skipped:], pattern[1:]) for skipped in range(len(parts)))
    is_match = bool(parts) and (parts[0] == pattern[0] or fnmatch(parts[0], pattern[0]))
    return is_match and _begins_with(parts[1:], pattern[1:])


def _local(source: str) -> list[str]:
    path = os.path.abspath(os.path.expanduser(source.removeprefix("file://")))
    if os.path.exists(path):
        paths = [path]
    elif glob.has_magic(source):
        matches = glob.glob(os.path.expanduser(source.removeprefix("file://")), recursive=True)
        paths = _outermost(sorted(os.path.abspath(m) for m in matches if not m.endswith(_SIDE_FILES)))
        if not paths:
            raise UserError(f"No file matches {path}. Check the pattern.")
    else:
        parent, name = os.path.split(path)
        hint = did_you_mean(name, os.listdir(parent)) if os.path.isdir(parent) else ""
        raise UserError(f"{path} does not exist.{hint or ' Check the path.'}")
    locations = [
        location
        for match in paths
        for location in (folder_contents(match) if os.path.isdir(match) else [match])
    ]
    if not locations:
        raise UserError(
            f"{path} is empty of data: it is no Zarr store and holds no NetCDF, GRIB or ZIP file. "
            "Check the path, or download the data again."
        )
    return locations


def _outermost(paths: list[str]) -> list[str]:
    """The paths that lie inside no other: `**` also matches the chunks of a store."""
    folders = tuple(path + os.sep for path in paths if os.path.isdir(path))
    return [path for path in paths if not path.startswith(folders)]


def _remote(source: str, anonymous: bool) -> list[str]:
    url = source.rstrip("/")
    is_pattern = glob.has_magic(url.partition("://")[2].partition("/")[2].partition("?")[0])
    if not is_pattern and ((is_public(url) and url.endswith(".zarr")) or is_http(url)):
        return [url]
    fs = filesystem(url, anonymous)
    if is_pattern or (glob.has_magic(url) and not is_http(url)):
        paths = [path for path in request(partial(fs.glob, url), url) if not path.endswith(_SIDE_FILES)]
    elif url.lower().endswith(SUFFIXES) or zarr_mark(url, anonymous):
        return [url]
    elif remote_facts(url, anonymous)["type"] == "directory":
        files = request(partial(fs.find, url), url)
        stores = {os.path.dirname(path) for path in files if os.path.basename(path) in ZARR_MARKS}
        paths = [path for path in files if path.lower().endswith(SUFFIXES)]
        paths += [store for store in stores if os.path.dirname(store) not in stores]
    else:
        return [url]
    if not paths:
        raise UserError(f"No NetCDF, GRIB or ZIP file and no Zarr store matches {redact(url)}. Check it.")
    protocol = url.partition("://")[0]
    return sorted(path.rstrip("/") if "://" in path else f"{protocol}://{path.rstrip('/')}" for path in paths)


class StoredFile(NamedTuple):
    """A local file, which may be part of a Zarr store."""

    path: str
    name: str  # the path from the folder that holds the file or its store
    status: os.stat_result


def stored_files(path: str, parent: str = "") -> Iterator[StoredFile]:
    """The file at `path`, or every file of the store there, in a fixed order."""
    name = parent + os.path.basename(path)
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise UserError(f"{path} is a link to a file that does not exist. Restore or remove it.") from None
    if not stat.S_ISDIR(status.st_mode):
        yield StoredFile(path, name, status)
        return
    for entry in sorted(os.listdir(path)):
        yield from stored_files(os.path.join(path, entry), f"{name}/")


def local_stamp(files: Iterable[StoredFile]) -> str:
    """A fingerprint of files on this machine, made without reading them. Any write to one alters it."""
    fields = ("st_dev", "st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")
    return fingerprint([[file.name, *(getattr(file.status, field) for field in fields)] for file in files])


def inside(url: str, key: str) -> str:
    """The address of `key` within a store. The query of a signed URL stays at the end."""
    base, mark, query = url.partition("?") if is_http(url) else (url, "", "")
    return f"{base.rstrip('/')}/{key}{mark}{query}"


def request(action: Callable[[], T], url: str) -> T:
    """The result of `action`, with retries. Raises FileNotFoundError only on the server's own word."""

    def attempt() -> T:
        try:
            return action()
        except Exception as error:
            hidden = error.__cause__ if isinstance(error, FileNotFoundError) else None
            if hidden and is_refusal(hidden):
                raise refused(f"read {url}", hidden) from error
            if _from_network(hidden):
                kind = TimeoutError if isinstance(hidden, TimeoutError) else ConnectionError
                raise kind(str(hidden)) from error
            raise

    return retrying(attempt, f"read {url}")


def fetch(
    fs: Any, url: str, start: int | None = None, end: int | None = None, confirm: bool = False
) -> bytes | None:
    """The bytes at an address, or None if nothing is there. With `confirm`, the server must say so twice."""
    for _ in range(1 + confirm):
        try:
            return request(lambda: fs.cat_file(url, start=start, end=end), url)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            continue
    return None


def _from_network(cause: BaseException | None) -> bool:
    """Whether the network is the true cause of a failure that fsspec's HTTP client calls "not found"."""
    if cause is None or isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) in (404, 410):
        return False
    return type(cause).__module__.startswith("aiohttp") or isinstance(cause, ConnectionError | TimeoutError)
