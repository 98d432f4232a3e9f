"""Ensemble forecasts of heat extremes, aggregated by a power mean.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts without JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distheat.core import moved
from distheat.core.errors import DistheatError

if TYPE_CHECKING:
    from distheat.runs.datasets import open_cube, open_ensemble
    from distheat.verify.api import auc, auc_sweep, crps, power_mean

__version__ = "0.1.0"
__all__ = ["DistheatError", "auc", "auc_sweep", "crps", "open_cube", "open_ensemble", "power_mean"]

moved.keep_old_names()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'distheat' has no attribute {name!r}")
    home = "distheat.runs.datasets" if name.startswith("open_") else "distheat.verify.api"
    return getattr(import_module(home), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
