"""Puts a study's tables, figures and page in ``results/``, and its record in MLflow."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import distheat
from distheat.core.errors import DistheatError
from distheat.core.redaction import redact
from distheat.core.storage import Folder
from distheat.report.example import Example
from distheat.runs.record import RunRecord
from distheat.runtime.context import Runtime
from distheat.settings.schema import Settings
from distheat.tracking.provenance import own_code
from distheat.tracking.tracker import Tracker
from distheat.verify.results import Results

# The paper's own figures, on ERA5's validation years. They are printed beside ours and used for nothing else.
PAPER = {"quantile": 0.9, "lead": 7, "p_opt": 18.3, "ri": 2.67}
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "ray", "mlflow", "numpy", "scipy", "xarray", "zarr")


def describe(command: str, settings: Settings, out: Folder) -> dict[str, Any]:
    """The part of the summary's `about` that all commands share: the settings, versions and code."""
    versions = {"distheat": distheat.__version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    about = {
        "command": command,
        "name": settings.tracking.name or str(out).rpartition("/")[2],
        "event": settings.event.model_dump(mode="json"),
        "settings": settings.model_dump(mode="json", exclude=set() if command == "search" else {"search"}),
        "versions": versions,
        "code": own_code() | settings.code_digests(),
    }
    return redact(about)


@contextmanager
def tracked(runtime: Runtime, settings: Settings, identity: str, about: dict[str, Any]) -> Iterator[Tracker]:
    """Give the study's tracker, and end its MLflow run with the right status.

    If the store fails, the user is warned and the study goes on.
    """
    tracker = Tracker(settings.tracking, runtime.out)
    if not runtime.out.is_temporary or settings.tracking.model_fields_set:
        tracker.begin(identity, about)  # until then, a tracker does nothing
    if told := tracker.problem:
        runtime.display.say(f"Warning: {told}")
    try:
        yield tracker
    except BaseException as error:
        with suppress(DistheatError):
            tracker.end("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    tracker.end("FINISHED")
    if tracker.problem != told:
        runtime.display.say(f"Warning: {tracker.problem}")


def publish(
    results: Results,
    out: Folder,
    record: RunRecord,
    finished: dict[str, Any],
    tracker: Tracker,
    example: Example | None = None,
) -> Results:
    """Write the tables, figures and page to ``results/``, and log them to MLflow.

    The folder is marked as unfinished until the last file is there, so old and new results never mix.
    """
    results = Results(results.tables, results.summary | {"mlflow_run_id": tracker.run_id})
    files = {}
    if tracker.run_id or not out.is_temporary:
        from distheat.report.figures import draw_figures
        from distheat.report.page import render_page

        figures = draw_figures(results, example)
        files = {f"figures/{name}": content for name, content in figures.items()}
        files["report.html"] = render_page(results, figures).encode()

    folder, names = out / "results", {*files, *(f"{name}.csv" for name in results.tables)}
    outdated = {name for name in record.published if ".." not in name.split("/")} - names
    record.finished, record.published = None, sorted(outdated | names)
    record.write(out)
    for name in ("summary.json", *outdated):
        folder.remove(name)
    for name, content in files.items():
        folder.write_bytes(name, content)
    results.write(folder)
    record.finished, record.published = finished, sorted(names)
    record.write(out)
    tracker.log_results(results, folder)
    return results
