"""Finds the built-in methods that `settings/methods.py` lists. Importing one loads JAX."""

from collections.abc import Collection, Sequence
from importlib import import_module

from distheat.methods.method import Method
from distheat.settings.methods import METHODS


def built_in(name: str) -> Method:
    return import_module(f"distheat.methods.{name}").METHOD


def built_in_methods(baselines: Sequence[str]) -> tuple[Method, ...]:
    """All that read the members, then the given baselines, then those that only have errors."""
    listed = [built_in(name) for name in METHODS]
    return (
        *(method for method in listed if method.kind not in ("baseline", "fitted")),
        *map(built_in, baselines),
        *(method for method in listed if not method.ranks),
    )


def fitted_methods(taken: Collection[str]) -> tuple[Method, ...]:
    """Those that read a digest, less any whose name is taken or that cannot do without such a one."""
    found: dict[str, Method] = {}
    for method in map(built_in, METHODS):
        needed = {method.fallback, *method.blends[:1]} - {""}
        if method.kind == "fitted" and method.name not in taken and needed <= set(found):
            found[method.name] = method
    return tuple(found.values())
