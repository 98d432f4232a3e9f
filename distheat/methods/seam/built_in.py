"""Finds the built-in methods that `settings/methods.py` lists. Importing one loads JAX."""

from collections.abc import Sequence
from importlib import import_module

from distheat.methods.seam.method import Method
from distheat.settings.methods import METHODS


def built_in(name: str) -> Method:
    return import_module(f"distheat.methods.{name}").METHOD


def built_in_methods(baselines: Sequence[str]) -> tuple[Method, ...]:
    """All that read the members, then the given baselines, then those that only have errors."""
    listed = [built_in(name) for name in METHODS]
    return (
        *(method for method in listed if method.kind != "baseline"),
        *map(built_in, baselines),
        *(method for method in listed if method.score is None),
    )
