"""Ensemble forecasts of heat extremes, aggregated by a power mean.

`run` and `score` carry out a whole study, and `open_results`, `open_cube` and `open_ensemble` read one back.
`forecast` and `export` give its probabilities, for a new start or for the test period, and `compare` sets
studies beside each other. `power_mean`, `auc`, `auc_sweep` and `crps` work on arrays. Each is imported on
first use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from distheat.core.errors import DistheatError
from distheat.runs.migrations import modules as _modules

__version__ = "0.1.0"
__all__ = [
    "DistheatError",
    "HaloConv",
    "NormalNoise",
    "PerlinNoise",
    "Results",
    "auc",
    "auc_sweep",
    "compare",
    "crps",
    "export",
    "forecast",
    "open_cube",
    "open_ensemble",
    "open_results",
    "output_shape",
    "power_mean",
    "run",
    "score",
]
_MODULES = {
    "distheat.commands.python": ("run", "score", "forecast", "export", "compare"),
    "distheat.model.layers": ("HaloConv", "output_shape"),
    "distheat.model.noise": ("NormalNoise", "PerlinNoise"),
    "distheat.runs.datasets": ("open_cube", "open_ensemble"),
    "distheat.verify.api": ("auc", "auc_sweep", "crps", "power_mean"),
    "distheat.runs.results": ("open_results",),
    "distheat.verify.results": ("Results",),
}

_modules.keep_old_names()

if TYPE_CHECKING:
    from distheat.commands.python import compare, export, forecast, run, score
    from distheat.model.layers import HaloConv, output_shape
    from distheat.model.noise import NormalNoise, PerlinNoise
    from distheat.runs.datasets import open_cube, open_ensemble
    from distheat.runs.results import open_results
    from distheat.verify.api import auc, auc_sweep, crps, power_mean
    from distheat.verify.results import Results
else:  # out of a type checker's sight, so that it still reports a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(module), name)
        raise AttributeError(f"module 'distheat' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
