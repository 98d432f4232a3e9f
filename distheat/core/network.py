"""Connections to buckets and servers: their time limits, proxies and retries, and what a refusal means."""

import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec

from distheat.core.errors import DistheatError, RunError, UserError
from distheat.core.redaction import redact

T = TypeVar("T")

ATTEMPTS = 6
SILENT_SECONDS = 60  # a connection that sends nothing for this long counts as dropped
PATIENCE_SECONDS = 600  # after which a silent server is not tried again; gcsfs and s3fs retry inside, too
PUBLIC_BUCKETS = ("weatherbench2", "gcp-public-data-arco-era5", "cmip6")
_SLOWEST_UPLOAD = 50_000  # bytes a second
_GOOGLE = ("gs", "gcs")
_FINAL = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError, DistheatError)
_PASSING_MODULES = ("aiohttp", "botocore", "aiobotocore", "gcsfs", "requests", "urllib3", "http", "google")


def is_http(url: str) -> bool:
    """Whether the address is an HTTP or HTTPS one."""
    return url.startswith(("http://", "https://"))


def is_public(url: str) -> bool:
    """Whether the address lies in one of the well-known buckets that anyone may read."""
    protocol, _, path = url.partition("://")
    return protocol in _GOOGLE and path.split("/")[0] in PUBLIC_BUCKETS


def storage_options(url: str, anonymous: bool = False) -> dict[str, Any]:
    """fsspec's options for a URL: time limits, the environment's proxy, and no login for public data.

    What the user has set in fsspec's own configuration is kept.
    """
    protocol = url.partition("://")[0]
    if protocol == "s3":  # s3fs has time limits, and heeds proxies
        return {"anon": True} if anonymous else {}
    if protocol not in _GOOGLE and not is_http(url):
        return {}
    import aiohttp

    # `connect` also covers a proxy that takes the connection and then says nothing.
    timeout = aiohttp.ClientTimeout(connect=SILENT_SECONDS, sock_read=SILENT_SECONDS)
    own: dict[str, Any] = {}
    for name in ("http", "https") if is_http(url) else _GOOGLE:
        own |= fsspec.config.conf.get(name, {})
    if is_http(url):
        return {"client_kwargs": {"timeout": timeout, "trust_env": True} | own.get("client_kwargs", {})}
    return {
        "requests_timeout": own.get("requests_timeout", timeout),
        "session_kwargs": {"trust_env": True} | own.get("session_kwargs", {}),
    } | ({"token": "anon"} if anonymous or is_public(url) else {})


def filesystem(url: str, anonymous: bool = False) -> Any:
    """The fsspec file system of a URL. It caches no listing, since other processes write there too."""
    protocol, options = url.partition("://")[0], storage_options(url, anonymous)
    try:
        if protocol in _GOOGLE and "GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT" not in os.environ:
            # gcsfs's default class asks for the bucket's type over gRPC before each read. Where gRPC is
            # blocked, that takes most of a minute every time.
            from gcsfs.core import GCSFileSystem

            return GCSFileSystem(use_listings_cache=False, **options)
        if is_http(url):  # url_to_fs would read "::" in it as a chain of URLs
            return fsspec.filesystem(protocol, use_listings_cache=False, **options)
        return fsspec.url_to_fs(url, use_listings_cache=False, **options)[0]
    except (ValueError, ImportError) as error:
        raise UserError(
            redact(f"Cannot open {url}: {error}. ") + "Use a local path, s3://, gs:// or, to read, https://."
        ) from error


def upload_limit(fs: Any, size: int) -> dict[str, float]:
    """The time limit for writing `size` bytes, as keywords for `fs`.

    A connection's own limit starts only when all has been sent, so it misses a server that stops taking data.
    """
    return {"timeout": PATIENCE_SECONDS / 2 + size / _SLOWEST_UPLOAD} if fs.async_impl else {}


def retrying(action: Callable[[], T], what: str) -> T:
    """The result of a remote `action`, tried again with growing pauses while the network fails.

    `what` continues "Could not", in the message of a lasting failure.
    """
    attempt, began = 1, time.monotonic()
    while True:
        try:
            return action()
        except Exception as error:
            if is_refusal(error):
                raise refused(what, error) from error
            from_network = type(error).__module__.split(".")[0] in _PASSING_MODULES
            if isinstance(error, _FINAL) or not (from_network or isinstance(error, OSError)):
                raise
            is_silent = "Timeout" in type(error).__name__
            out_of_patience = is_silent and attempt > 1 and time.monotonic() - began > PATIENCE_SECONDS
            if attempt == ATTEMPTS or out_of_patience:
                reason = "the server did not answer in time" if is_silent else str(error) or repr(error)
                raise RunError(
                    redact(f"Could not {what} in {attempt} attempts: {reason}. ")
                    + "Check the connection and any proxy (HTTPS_PROXY), then run the same command to resume."
                ) from error
        time.sleep(0.1 * 2**attempt)
        attempt += 1


def is_refusal(error: BaseException) -> bool:
    """Whether a server or a proxy has denied access, so that trying again cannot help."""
    if isinstance(error, DistheatError):
        return False
    unsigned = type(error).__name__ == "NoCredentialsError" or str(error).startswith("Forbidden")
    unpaid = str(error).startswith("Bucket is requester pays")
    return isinstance(error, PermissionError) or _status(error) in (401, 403, 407) or unsigned or unpaid


def refused(what: str, error: BaseException) -> UserError:
    """The error for an attempt to do `what` that ended in a refusal."""
    if _status(error) == 407 or "Proxy" in type(error).__name__:
        return UserError(
            redact(f"Could not {what}: the proxy refused ({_status(error)}). ")
            + "Check the address and login in HTTPS_PROXY and HTTP_PROXY, or list the host in NO_PROXY."
        )
    public = "; if the data is public, set anonymous to true" if what.startswith("read") else ""
    reason = " ".join(str(error).split())
    return UserError(
        redact(f"Could not {what}: access was refused ({reason}). Check your credentials{public}.")
    )


def _status(error: BaseException) -> object:
    return getattr(error, "status", None) or getattr(error, "code", None)
