"""Finds the code of a run's network for a forecast, without running anything that the run folder names."""

from dataclasses import replace

import numpy as np

from distheat.core.errors import UserError
from distheat.core.plugins.trusted import recall
from distheat.core.plugins.user_code import UserCode
from distheat.data.ensemble import EnsembleStore
from distheat.runs.outputs import FinishedRun
from distheat.runs.record import RunRecord
from distheat.settings.loading import load_settings
from distheat.settings.model import NETWORKS
from distheat.settings.samples import INPUT_OFFSETS

# The RMS difference in standard deviations that two devices may give for one network, by their rounding.
_ROUNDING = 0.01


def with_network(run: FinishedRun, named: str | None) -> FinishedRun:
    """The run with its network's code: that which the user `named`, or else the copy from their training."""
    reference = run.settings.model.network
    if reference in NETWORKS:
        if named not in (None, reference):
            raise UserError(
                f"{run.out} was trained with the built-in network {reference!r}. Leave out --network."
            )
        return run
    trained = str((RunRecord.existing(run.out).finished or {}).get("network"))
    code = load_settings(None, values={"model.network": named}).network_code if named else recall(trained)
    if code is None:
        raise UserError(
            f"{run.out} was trained with the network {reference!r}, and code that a run folder names is "
            "never run unasked. If you have that code and trust it, name it with --network FILE.py:Class."
        )
    run = replace(run, settings=run.settings.with_code({reference: code}))
    if code.digest != trained:
        _require_same_members(run, code)
    return run


def _require_same_members(run: FinishedRun, code: UserCode) -> None:
    """Other text may still be the same network, as after a new comment. It must repeat a stored forecast."""
    folder, cube = run.out / "infer" / run.addresses["infer"] / "validation.zarr", run.prepared.cube
    if folder.exists("zarr.json"):
        store, starts = EnsembleStore.open(folder), run.prepared.starts["validation"][:1]
        days = starts[0] + INPUT_OFFSETS
        members = run.predictor.members(starts[0], cube.inputs(days), cube.targets(days))
        difference = members[np.array(store.leads) - 1] - store.members(starts, store.leads)[0]
        if np.sqrt(np.mean(difference**2)) < _ROUNDING:
            return
    raise code.error(
        "The network",
        f"is not the one that {run.out} was trained with: its code differs, and it does not repeat the run's "
        "stored members. Name the file as it was, or train again with `distheat run`.",
    )
