"""The words that figures and the report page share."""

import math
from collections.abc import Mapping
from typing import Any

from distheat.postprocess.built_in import built_in
from distheat.settings.data import PLANETS
from distheat.settings.methods import FIRST_METHODS, METHODS
from distheat.verify.results import Results

SIMULATED_LABEL = "Simulated weather"


def described(results: Results | None) -> dict[str, dict[str, str]]:
    """The label, description and kind of each method of a study, with the power means first.

    Results carry these themselves. Those of the first release do not, and hold only built-in methods.
    """
    stored = results.summary.get("methods") if results else None
    methods = stored or {name: built_in(name).described() for name in FIRST_METHODS}
    return dict(sorted(methods.items(), key=lambda item: item[1]["kind"] != "power"))


def method_label(method: str, results: Results | None = None) -> str:
    """A built-in method in words. A user's method and a reference keep the names that they were given."""
    if results is None:
        return built_in(method).label if method in METHODS else method
    return described(results).get(method, {}).get("label", method)


def reference_names(results: Results) -> list[str]:
    """The names of all reference forecasts, in the order that decides their colours and their files."""
    tables = [results.tables.get(name) for name in ("auc", "errors")]
    names = {name for rows in tables if rows is not None and len(rows) for name in rows["method"]}
    return sorted(names - set(described(results)))


def beside_reference(results: Results, reference: str) -> list[str]:
    """What a reference is shown with: the paper's pair and its first baseline, and a user's own methods."""
    kinds = {name: method["kind"] for name, method in described(results).items()}
    baselines, own = ([name for name in kinds if kinds[name] == kind] for kind in ("baseline", "user"))
    return ["mean", "power", *own, reference, *baselines[:1]]


def lead_label(lead: float | None) -> str:
    """Empty for a file with one lead that does not say which."""
    if lead is None or math.isnan(lead):
        return ""
    return f"lead {lead:.4g} day" + ("" if lead == 1 else "s")


def at_lead(words: str, lead: float | None) -> str:
    return ", ".join(filter(None, (words, lead_label(lead))))


def quantile_label(quantile: float) -> str:
    return f"q = {quantile:.10g}"


def lookup(tree: Any, *keys: str) -> Any:
    """A value in nested dicts, or None where any level is absent."""
    for key in keys:
        tree = tree.get(key) if isinstance(tree, Mapping) else None
    return tree


def planet(summary: Mapping[str, Any]) -> str | None:
    """The name of the built-in simulated planet that a study ran on, if it did."""
    source = lookup(summary, "about", "settings", "data", "source")
    return next((name for name in PLANETS if source in (name, [name], (name,))), None)


def event_label(event: Mapping[str, Any]) -> str:
    """The event settings in words, to follow "an event is"."""
    side = "below its local 1 − q quantile" if event.get("tail") == "cold" else "above its local q quantile"
    days = event.get("spell_days", 1)
    spell = f" on each of {days} days in a row" if days > 1 else ""
    basis = "empirical" if event.get("thresholds") == "empirical" else "of a normal distribution"
    return f"a value {side} ({basis}){spell}"
