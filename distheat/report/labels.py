"""The words that figures and the report page share."""

import math
from collections.abc import Mapping
from typing import Any

from distheat.settings.data import PLANETS

SIMULATED_LABEL = "Simulated weather"
_METHODS = {
    "power": "Power mean",
    "power_fit": "Power mean, p from the fit",
    "power_lead": "Power mean, p per lead",
    "mean": "Ensemble mean",
    "max": "Most extreme member",
    "fraction": "Fraction of members",
    "gaussian": "Fitted normal",
    "persistence": "Persistence",
    "damped_persistence": "Damped persistence",
    "climatology": "Climatology",
}


def method_label(method: str) -> str:
    """A built-in method in words. A reference keeps the name that its user gave it."""
    return _METHODS.get(method, method)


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
