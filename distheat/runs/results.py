"""The folder ``results/``, which holds the tables, figures and page of the last finished study."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from distheat.core.errors import UserError
from distheat.core.storage import CHECKSUMS, DamagedFile, Folder
from distheat.runs.migrations import unsealed
from distheat.runs.record import RunRecord
from distheat.verify.results import Results


def open_results(run: str | os.PathLike[str]) -> Results:
    """Read the results of a finished `run` or `score`.

    Only CSV and JSON are read. No code that the folder names or holds is run, so it may be anybody's.

    Args:
        run: The folder that was given as `out`, or its `results` folder: a path, `s3://` or `gs://`.

    Returns:
        The tables and the summary.

    Raises:
        DistheatError: If a table is cut, altered or missing. The study's command rebuilds it.

    Example:
        >>> results = distheat.open_results("runs/demo")
        >>> results.summary["about"]["simulated"]
        True
    """
    folder = Folder(run)
    names = folder.names()
    if not names:
        raise UserError(f"There is nothing at {folder}. Give the folder of a finished `run` or `score`.")
    if folder.url.endswith("/results") and "run.json" not in names and "results" not in names:
        return read_results(Folder(folder.url.removesuffix("/results")))
    if "summary.json" in names and "run.json" not in names:
        return Results.read(folder)
    return read_results(folder)


def read_results(out: Folder) -> Results:
    """The results of the run folder `out`. Raises DamagedFile unless they are as they were written."""
    results = Results.read(out / "results")
    if not (out / "results").exists(CHECKSUMS):
        unsealed.require_same_tables(out, results)
    return results


def has_whole_results(out: Folder, record: RunRecord) -> bool:
    """Whether every table, figure and page in ``results/`` is as it was written."""
    folder = out / "results"
    try:
        if not folder.exists("summary.json"):
            return False
        read_results(out)
        checksums = folder.checksums()
        for name in record.published:
            content = folder.read_checked(name, (checksums or {}).get(name))
            if checksums is None and unsealed.is_cut(name, content):
                return False
    except DamagedFile:
        return False
    return checksums is not None or not record.is_sealed


def write_results(
    out: Folder, record: RunRecord, results: Results, files: Mapping[str, bytes], finished: dict[str, Any]
) -> None:
    """Replace the results by these tables and other `files`, and record the study as `finished`.

    The folder is marked as unfinished until the last file is there, so old and new results never mix.
    """
    folder, names = out / "results", {*files, *(f"{name}.csv" for name in results.tables)}
    earlier = set(record.published)
    with suppress(DamagedFile):  # a record that was rebuilt lists nothing
        earlier |= set(folder.checksums() or ())
    outdated = {name for name in earlier if ".." not in name.split("/")} - names - {"summary.json"}
    record.finished, record.published = None, sorted(outdated | names)
    record.write(out)
    for name in outdated:
        folder.remove(name)
    results.write(folder, files)
    record.finished, record.published = finished | {"sealed": True}, sorted(names)
    record.write(out)
