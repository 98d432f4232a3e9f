"""Keeps the former names of a few modules importable.

A model that an earlier release logged in MLflow names its loader by the module's name at that time. The
other names are those that a script needs to open an earlier release's run folder.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "distheat.stages.served": "distheat.tracking.logged_model",
    "distheat.stages.finished": "distheat.runs.outputs",
    "distheat.storage": "distheat.core.storage",
    "distheat.errors": "distheat.core.errors",
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_old_names() -> None:
    """Make each former name in `MOVED` import the module that has taken its place."""
    sys.meta_path.append(_OldNames())
