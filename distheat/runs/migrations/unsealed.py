"""Notices damage to results that an earlier release wrote without checksums.

Each table is stored twice, in ``results/`` and by the evaluate stage, so the two are compared.
"""

import pandas as pd

from distheat.core.errors import DistheatError
from distheat.core.storage import CHECKSUMS, Folder
from distheat.runs.record import RunRecord
from distheat.verify.results import DamagedResults, Results

_ENDINGS = {".csv": b"\n", ".png": b"IEND\xaeB`\x82", ".pdf": b"%%EOF", ".html": b"</html>"}
_PUBLISHING_CHANGES = ("warnings", "tables")


def is_cut(name: str, content: bytes) -> bool:
    """Whether a table, a figure or a page lacks the ending of its format."""
    return any(
        name.endswith(suffix) and end not in content[-len(end) - 2 :] for suffix, end in _ENDINGS.items()
    )


def require_same_tables(out: Folder, results: Results) -> None:
    """Raise DamagedResults if the results differ from the evaluate stage's copy, where that can be read."""
    try:
        tables = _published_from(out)
        name = tables and not tables.exists(CHECKSUMS) and _difference(results, Results.read(tables))
    except DistheatError:
        return
    if name:
        raise DamagedResults.of(f"{out}/results/{name}", f"it differs from its copy in {tables}")


def _published_from(out: Folder) -> Folder | None:
    record = RunRecord.read(out)
    return (
        out / "evaluate" / record.finished["addresses"]["evaluate"] / "tables"
        if record and record.finished
        else None
    )


def _difference(results: Results, copy: Results) -> str | None:
    """The first file that differs. Reading a table and writing it again can change a number's last digit."""
    for name, table in copy.tables.items():
        try:
            pd.testing.assert_frame_equal(
                results.tables[name], table, check_dtype=False, rtol=1e-11, atol=1e-15
            )
        except (AssertionError, KeyError):
            return f"{name}.csv"
    kept = [key for key in copy.summary if key not in _PUBLISHING_CHANGES]
    return None if all(results.summary.get(key) == copy.summary[key] for key in kept) else "summary.json"
