"""Finds the built-in methods that `settings/methods.py` lists. Importing one loads JAX."""

from collections.abc import Sequence
from importlib import import_module

from distheat.cases.batch import Layout
from distheat.methods.method import Method
from distheat.settings.methods import METHODS

# The methods that read ensemble summaries, with their files in this package. Each follows those that it uses.
_ON_SUMMARIES = {
    "climatology": "frequency.CLIMATOLOGY",
    "emos": "emos.EMOS",
    "emos_running": "emos.EMOS_RUNNING",
    "best": "blend.BEST",
}
_FOR_EVENTS = (
    {"calibrated_members": "counted.CALIBRATED_MEMBERS"} | _ON_SUMMARIES | {"best": "blend.BEST_FOR_EVENTS"}
)


def built_in(name: str, for_event: bool = False) -> Method:
    """The built-in method of that name: for the quantiles, or `for_event` of `evaluate.events`."""
    if name in _FOR_EVENTS:
        file, method = (_FOR_EVENTS if for_event else _FOR_EVENTS | _ON_SUMMARIES)[name].split(".")
        return getattr(import_module(f"distheat.postprocess.{file}"), method)
    return import_module(f"distheat.methods.{name}").METHOD


def study_methods(layout: Layout, own: Sequence[Method] = (), for_event: bool = False) -> tuple[Method, ...]:
    """A study's methods in the order of its tables: the built-in ones, with a user's `own` before the fitted.

    A built-in method is left out if a user's method or a reference has its name, and so is one that cannot do
    without it.
    """
    taken = {*layout.references, *(method.name for method in own)}
    listed = [built_in(name) for name in METHODS if name not in taken]
    methods = [method for method in listed if method.is_calibrated and method.kind != "baseline"]
    methods += [built_in(name) for name in layout.baselines if name not in taken]
    fitted: dict[str, Method] = {}
    names = _FOR_EVENTS if for_event else _ON_SUMMARIES
    for method in (built_in(name, for_event) for name in names if name in METHODS and name not in taken):
        if method.fitting and set(method.fitting.parts[:1]) <= set(fitted):
            fitted[method.name] = method
    return (*methods, *own, *fitted.values())
