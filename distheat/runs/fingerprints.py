"""Each stage's output lies under a fingerprint of all that it depends on, and of nothing else.

Settings enter as their differences from the defaults, so that a new option changes no fingerprint. Those that
only say where and on how many workers to compute do not enter.
"""

from typing import Any

from distheat.core.formats import TABLES_REVISION
from distheat.core.storage import Folder, fingerprint
from distheat.runs.record import RunRecord
from distheat.settings.methods import METHODS, raised_versions
from distheat.settings.model import LEADS, NETWORKS
from distheat.settings.schema import Settings
from distheat.settings.verify import TABLE_SETTINGS
from distheat.tracking.state import is_logged


def cube_fingerprint(settings: Settings, source: str) -> str:
    return fingerprint(source, settings.data.changed("source", "weights", "anonymous"))


def selection_fingerprint(settings: Settings) -> str:
    parts = settings.splits.changed(), settings.climatology.changed(), settings.event.thresholds
    return fingerprint(*parts, *(["input anomalies"] if needs_input_anomalies(settings) else []))


def needs_input_anomalies(settings: Settings) -> bool:
    """Whether prepare fits the inputs' climatologies: for the network, a search's trials or the baseline."""
    searched = "model.extra_inputs" in settings.search.space
    return "anomalies" in settings.model.extra_inputs or searched or settings.evaluate.linear


def train_fingerprint(settings: Settings, digests: dict[str, str]) -> str:
    data = digests["train"], digests["validation"]
    return fingerprint(data, settings.seed, _model(settings), settings.train.changed("workers"))


def _model(settings: Settings) -> dict[str, Any]:
    """A user's network enters by its code, wherever the file lies, and a built-in one by its version."""
    model = settings.model.changed()
    if code := settings.network_code:
        return model | {"network": code.digest}
    version = NETWORKS[settings.model.network]
    return model | ({"version": version} if version > 1 else {})


def _evaluation(settings: Settings, *without: str) -> dict[str, Any]:
    """The settings of `evaluate`, with each of the user's methods as the digest of its code."""
    changed = settings.evaluate.changed(*without)
    if methods := settings.evaluate.methods:
        changed["methods"] = [[name, settings.user_code(one).digest] for name, one in methods.items()]
    return changed


def stored_leads(settings: Settings) -> tuple[float, ...]:
    first, days = (
        (1, LEADS) if settings.infer.store == "all" else (settings.tune.lead, settings.event.spell_days)
    )
    for_errors = {1.0} if settings.tune.debias == "running" else set()
    return tuple(sorted({float(first + day) for day in range(days)} | for_errors))


def infer_fingerprint(settings: Settings, trained: str) -> str:
    mirrored = ["mirrored"] if settings.infer.mirrored else []
    inflated = [settings.infer.inflation] if settings.infer.inflation != 1 else []
    return fingerprint(trained, settings.infer.members, stored_leads(settings), *mirrored, *inflated)


def tune_fingerprint(settings: Settings, members: str) -> str:
    unused = ["methods", "references", "regions", "compare_with_paper", "linear"]
    unused += [] if settings.tune.debias == "running" else ["observation_delay"]
    evaluation = settings.evaluate.changed(*unused, *TABLE_SETTINGS)
    chosen = settings.tune.changed(), settings.event.changed(), evaluation
    return fingerprint(members, settings.seed, *chosen, *raised_versions("mean", "power"))


def evaluate_fingerprint(settings: Settings, tuned: str, test: Any) -> str:
    chosen = _evaluation(settings, "references", "compare_with_paper", *TABLE_SETTINGS)
    return fingerprint(tuned, test, chosen, *raised_versions(*METHODS))


def study_identity(settings: Settings, inputs: Any) -> str:
    """Stands for a whole study, and is known without opening its data."""
    rest = settings.changed("data", "train", "infer", "evaluate", "compute", "tracking", "search")
    if model := _model(settings):
        rest["model"] = model
    parts = settings.train.changed("workers"), settings.infer.changed("workers")
    evaluation = _evaluation(settings, "references")
    return fingerprint(inputs, rest, parts, evaluation, TABLES_REVISION, *raised_versions(*METHODS))


def is_finished(settings: Settings, out: Folder, record: RunRecord, identity: str) -> bool:
    """Whether the command has nothing left to compute, draw or log."""
    finished = record.finished
    if not finished or finished["identity"] != identity or finished["addresses"] != record.latest:
        return False
    results = out / "results"
    present = {*results.names(), *(f"figures/{name}" for name in (results / "figures").names())}
    return present >= {"summary.json", *record.published} and is_logged(settings.tracking, out, identity)
