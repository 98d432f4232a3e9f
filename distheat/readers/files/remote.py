"""Requests to servers and object stores. A request that fails is never taken for an absent file."""

from collections.abc import Callable
from typing import Any, TypeVar

from distheat.core.network import is_http, is_refusal, refused, retrying

T = TypeVar("T")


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
    """fsspec's HTTP client reports any failure to describe a file as "not found", with the true cause."""
    if cause is None or isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) in (404, 410):
        return False
    return type(cause).__module__.startswith("aiohttp") or isinstance(cause, ConnectionError | TimeoutError)
