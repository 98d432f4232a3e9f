"""Each stage's output lies under a fingerprint of all that it depends on, and of nothing else.

Settings enter as their differences from the defaults, so that a new option changes no fingerprint. Those that
only say where and on how many workers to compute do not enter.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from distheat.core.formats import TABLES_REVISION
from distheat.core.storage import fingerprint
from distheat.settings.methods import METHODS, raised_versions
from distheat.settings.model import LEADS, NETWORKS
from distheat.settings.schema import Settings
from distheat.settings.verify import TABLE_SETTINGS


def cube_fingerprint(settings: Settings, source: str) -> str:
    """The address of the cube, given the fingerprint of its `source` files."""
    return fingerprint(source, settings.data.changed("source", "weights", "anonymous"))


def selection_fingerprint(settings: Settings) -> str:
    """The address of the choice of days from a cube, and of the climate that is fitted on them."""
    parts: list[Any] = [settings.splits.changed(), settings.climatology.changed(), settings.event.thresholds]
    parts += ["input anomalies"] if needs_input_anomalies(settings) else []
    parts += ["memory"] if needs_memory(settings) else []
    return fingerprint(*parts, *([settings.model.leads] if settings.model.leads != LEADS else []))


def needs_input_anomalies(settings: Settings) -> bool:
    """Whether prepare fits the inputs' climatologies: for the network, a search's trials or the baseline."""
    searched = "model.extra_inputs" in settings.search.space
    regresses = bool(settings.evaluate.linear) or needs_baseline(settings)
    return "anomalies" in settings.model.extra_inputs or searched or regresses


def needs_baseline(settings: Settings) -> bool:
    """Whether the network, or a trial of a search, departs from the regression."""
    return settings.model.baseline == "linear" or "model.baseline" in settings.search.space


def needs_memory(settings: Settings) -> bool:
    """Whether prepare makes the memory: for the network, a search's trials or the baseline."""
    searched = "memory" in str(settings.search.space.get("model.extra_inputs"))
    return (
        settings.model.remembers
        or searched
        or needs_baseline(settings)
        or settings.evaluate.linear == "memory"
    )


def train_fingerprint(settings: Settings, digests: dict[str, str]) -> str:
    """The address of the weights, given the hash of each split's data."""
    data = digests["train"], digests["validation"]
    remembered = [digests["train memory"], digests["validation memory"]] if settings.model.remembers else []
    return fingerprint(data, settings.seed, _model(settings), _training(settings, "repeats"), *remembered)


def _training(settings: Settings, *without: str) -> dict[str, Any]:
    """The settings of `train`, with initial weights by their content."""
    changed = settings.train.changed("workers", *without)
    return changed | ({"initial_weights": settings.initial} if settings.train.initial_weights else {})


def _model(settings: Settings) -> dict[str, Any]:
    """A user's network enters by its code and its data files, and a built-in one by its version."""
    model = settings.model.changed()
    if code := settings.network_code:
        return model | {"network": code.fingerprint}
    version = NETWORKS[settings.model.network]
    return model | ({"version": version} if version > 1 else {})


def _evaluation(settings: Settings, tried: Mapping[str, str], *without: str) -> dict[str, Any]:
    """The settings of `evaluate`, with each of the user's methods as its fingerprint."""
    changed = settings.evaluate.changed(*without)
    if tried:
        changed["methods"] = list(map(list, tried.items()))
    return changed


def stored_leads(settings: Settings) -> tuple[float, ...]:
    """The leads at which the infer stage stores the validation members."""
    first, days = (
        (1, settings.model.leads)
        if settings.infer.store == "all"
        else (settings.tune.lead, settings.event.spell_days)
    )
    for_errors = {1.0} if settings.tune.debias == "running" else set()
    return tuple(sorted({float(first + day) for day in range(days)} | for_errors))


def infer_fingerprint(settings: Settings, trained: str) -> str:
    """The address of the stored members, given that of the weights."""
    mirrored = ["mirrored"] if settings.infer.mirrored else []
    inflated = settings.infer.inflation if settings.infer.inflation != (1,) else ()
    is_usual = settings.outputs == settings.model.leads == LEADS  # then the stored leads tell `infer.store`
    stored = ["all"] if settings.infer.store == "all" and not is_usual else []
    return fingerprint(trained, settings.infer.members, stored_leads(settings), *mirrored, *inflated, *stored)


def tune_fingerprint(settings: Settings, members: str, ties: Sequence[Any] = ()) -> str:
    """The address of the tuning, given a fingerprint of the validation members, and any tied bounds."""
    unused = ["events", "methods", "references", "regions", "compare_with_paper", "linear"]
    unused += [] if settings.tune.debias == "running" else ["observation_delay"]
    evaluation = settings.evaluate.changed(*unused, *TABLE_SETTINGS)
    chosen = settings.tune.changed(), settings.event.changed(), evaluation
    return fingerprint(members, settings.seed, *chosen, *ties, *raised_versions("mean", "power"))


def evaluate_fingerprint(settings: Settings, tuned: str, test: Any, tried: Mapping[str, str]) -> str:
    """The address of the evaluation.

    Args:
        settings: The study's settings.
        tuned: The address of the tuning.
        test: Values that stand for the test period's data.
        tried: The `Method.fingerprint` of each of the user's methods, by name.
    """
    chosen = _evaluation(settings, tried, "events", "references", "compare_with_paper", *TABLE_SETTINGS)
    return fingerprint(tuned, test, chosen, *raised_versions(*METHODS))


def events_fingerprint(settings: Settings, evaluated: str, defined: list) -> str:
    """The address of the events, given that of the evaluation and what their definitions come to."""
    tables = settings.evaluate.model_dump(mode="json", include=set(TABLE_SETTINGS))
    return fingerprint(evaluated, defined, tables, TABLES_REVISION)


def study_identity(settings: Settings, inputs: Any, tried: Mapping[str, str]) -> str:
    """The fingerprint of a whole study of these `inputs`, to which one MLflow run belongs."""
    rest = settings.changed("data", "train", "infer", "evaluate", "compute", "tracking", "search")
    if model := _model(settings):
        rest["model"] = model
    parts = _training(settings), settings.infer.changed("workers")
    evaluation = _evaluation(settings, tried, "events", "references")
    return fingerprint(inputs, rest, parts, evaluation, TABLES_REVISION, *raised_versions(*METHODS))
