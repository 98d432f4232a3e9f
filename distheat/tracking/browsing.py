"""Finds and opens the store that `distheat ui` and `distheat compare` read."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from distheat.core.errors import DistheatError, RunError, UserError
from distheat.core.storage import Folder
from distheat.settings.compute import TrackingSettings
from distheat.tracking.state import resolve_uri, sqlite_file, store_of, without_login
from distheat.tracking.store import open_client, plain_reason

if TYPE_CHECKING:
    from mlflow import MlflowClient


def find_store(folder: str | None) -> tuple[str, str | None]:
    """The store that a run folder last logged to, and its run id there; else the default store and None."""
    if folder is None:
        return resolve_uri(TrackingSettings()), None
    uri, record = store_of(Folder(folder))
    return uri, record.run_id


@contextmanager
def reading(uri: str) -> Iterator["MlflowClient"]:
    """Give a client for reading an existing store, and turn its failures into plain errors."""
    path = sqlite_file(uri)
    if path and not path.is_file():
        raise UserError(
            f"There is no MLflow store at {path}. Finish `distheat run` or `distheat score` first, "
            "give a run folder, or set MLFLOW_TRACKING_URI."
        )
    if not path and not (os.environ.get("MLFLOW_TRACKING_URI") and uri == resolve_uri(TrackingSettings())):
        # A run folder may be anybody's, and MLflow sends the user's login to whichever server it is given.
        raise UserError(f"This run is logged at {uri}. Set MLFLOW_TRACKING_URI to that store to read it.")
    try:
        yield open_client(uri)
    except DistheatError:
        raise
    except Exception as error:  # MLflow passes on those of requests and SQLAlchemy
        raise RunError(
            f"Could not read MLflow at {without_login(uri)}: {plain_reason(error, uri)}. "
            "Check the store and MLFLOW_TRACKING_URI."
        ) from error
