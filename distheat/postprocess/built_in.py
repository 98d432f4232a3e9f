"""Finds the built-in methods that `settings/methods.py` lists. Importing one loads JAX."""

from collections.abc import Sequence
from importlib import import_module

from distheat.cases.batch import Layout
from distheat.methods.method import Method
from distheat.settings.methods import METHODS

_FITTED = {"emos": "emos", "emos_running": "emos", "best": "blend"}  # and their files in this package


def built_in(name: str) -> Method:
    """The built-in method of that name."""
    if name in _FITTED:
        return getattr(import_module(f"distheat.postprocess.{_FITTED[name]}"), name.upper())
    return import_module(f"distheat.methods.{name}").METHOD


def study_methods(layout: Layout, own: Sequence[Method] = ()) -> tuple[Method, ...]:
    """A study's methods in the order of its tables: the built-in ones, with a user's `own` before the fitted.

    A built-in method is left out if a user's method or a reference has its name, and so is one that cannot do
    without it.
    """
    taken = {*layout.references, *(method.name for method in own)}
    listed = [built_in(name) for name in METHODS if name not in taken]
    methods = [method for method in listed if method.is_calibrated and method.kind != "baseline"]
    methods += [built_in(name) for name in layout.baselines if name not in taken]
    methods += [*(method for method in listed if not method.ranks), *own]
    fitted: dict[str, Method] = {}
    for method in listed:
        if method.fitting and set(method.fitting.parts[:1]) <= set(fitted):
            fitted[method.name] = method
    return (*methods, *fitted.values())
