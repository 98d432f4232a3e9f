"""Requests to servers and object stores. A request that fails is never taken for an absent file."""

from collections.abc import Callable
from typing import Any, TypeVar

import fsspec

from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import retrying, storage_options

T = TypeVar("T")
SILENT_SECONDS = 60  # a connection that sends nothing for this long counts as dropped


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def inside(url: str, key: str) -> str:
    """The address of `key` within a store. The query of a signed URL stays at the end."""
    base, mark, query = url.partition("?") if is_http(url) else (url, "", "")
    return f"{base.rstrip('/')}/{key}{mark}{query}"


def filesystem(url: str, anonymous: bool) -> Any:
    options = storage_options(url, anonymous)
    if is_http(url):
        import aiohttp

        timeout = aiohttp.ClientTimeout(sock_connect=SILENT_SECONDS, sock_read=SILENT_SECONDS)
        options = {"client_kwargs": {"timeout": timeout}}
    try:
        return fsspec.filesystem(url.partition("://")[0], use_listings_cache=False, **options)
    except (ValueError, ImportError) as error:
        raise UserError(
            f"Cannot open {redact(url)}: {error}. Use a local path, https://, s3:// or gs://."
        ) from error


def request(action: Callable[[], T], url: str) -> T:
    """The result of `action`, with retries. Raises FileNotFoundError only on the server's own word."""

    def attempt() -> T:
        try:
            return action()
        except Exception as error:
            hidden = error.__cause__ if isinstance(error, FileNotFoundError) else None
            if _is_refusal(hidden or error):
                raise UserError(
                    redact(f"Access to {url} was refused ({hidden or error}). ")
                    + "Check your credentials; if the data is public, set anonymous to true."
                ) from error
            if _from_network(hidden):
                raise ConnectionError(str(hidden)) from error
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


def _is_refusal(error: BaseException) -> bool:
    status = getattr(error, "status", None) or getattr(error, "code", None)
    unsigned = type(error).__name__ == "NoCredentialsError" or str(error).startswith("Forbidden")
    return isinstance(error, PermissionError) or status in (401, 403) or unsigned
