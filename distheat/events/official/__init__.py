"""Official definitions, one file each. A file's `DEFINITIONS` give each name its title and its rule."""

import pkgutil
from collections.abc import Callable
from importlib import import_module

from distheat.events.condition import Condition
from distheat.events.terms import Terms

Definitions = dict[str, tuple[str, Callable[[Terms], Condition]]]


def official_definitions() -> Definitions:
    """Those of every file in this package."""
    files = (import_module(f"{__name__}.{file.name}") for file in pkgutil.iter_modules(__path__))
    return {name: definition for file in files for name, definition in file.DEFINITIONS.items()}
