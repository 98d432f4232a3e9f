"""Each stage's output lies under a fingerprint of all that it depends on, and of nothing else.

Settings enter as their differences from the defaults, so that a new option changes no address. Those that
only say where and on how many workers to compute do not enter.
"""

from typing import Any

from distheat.core.storage import Folder, fingerprint
from distheat.runs.record import RunRecord
from distheat.settings.model import LEADS
from distheat.settings.schema import Settings
from distheat.tracking.state import is_logged


def cube_fingerprint(settings: Settings, source: str) -> str:
    return fingerprint(source, settings.data.changed("source", "weights", "anonymous"))


def selection_fingerprint(settings: Settings) -> str:
    return fingerprint(settings.splits.changed(), settings.climatology.changed(), settings.event.thresholds)


def train_fingerprint(settings: Settings, digests: dict[str, str]) -> str:
    data = digests["train"], digests["validation"]
    return fingerprint(data, settings.seed, settings.model.changed(), settings.train.changed("workers"))


def stored_leads(settings: Settings) -> tuple[float, ...]:
    first, days = (
        (1, LEADS) if settings.infer.store == "all" else (settings.tune.lead, settings.event.spell_days)
    )
    return tuple(float(first + day) for day in range(days))


def infer_fingerprint(settings: Settings, trained: str) -> str:
    return fingerprint(trained, settings.infer.members, stored_leads(settings))


def tune_fingerprint(settings: Settings, members: str) -> str:
    intervals = settings.evaluate.changed("references", "regions", "compare_with_paper")
    return fingerprint(members, settings.seed, settings.tune.changed(), settings.event.changed(), intervals)


def evaluate_fingerprint(settings: Settings, tuned: str, test: Any) -> str:
    return fingerprint(tuned, test, settings.evaluate.changed("references", "compare_with_paper"))


def study_identity(settings: Settings, inputs: Any) -> str:
    """Stands for a whole study, and is known without opening its data."""
    rest = settings.changed("data", "train", "infer", "evaluate", "compute", "tracking", "search")
    parts = settings.train.changed("workers"), settings.infer.changed("workers")
    return fingerprint(inputs, rest, parts, settings.evaluate.changed("references"))


def is_finished(settings: Settings, out: Folder, record: RunRecord, identity: str) -> bool:
    """Whether the command has nothing left to compute, draw or log."""
    finished = record.finished
    if not finished or finished["identity"] != identity or finished["addresses"] != record.latest:
        return False
    results = out / "results"
    present = {*results.names(), *(f"figures/{name}" for name in (results / "figures").names())}
    return present >= {"summary.json", *record.published} and is_logged(settings.tracking, out, identity)
