"""Runs trials under Ray Tune, for the tune stage and for the search."""

import math
import tempfile
import time
from typing import Any, Self

from ray import tune
from ray.tune.experiment import Trial

from distheat.core.errors import RunError
from distheat.runtime.failures import LOST, gave_up, no_room, our_error, stalled
from distheat.settings.compute import ComputeSettings


class OnTheDriver:
    """A base class for callbacks that Ray Tune must neither copy nor save, since they hold the display."""

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def __getstate__(self) -> dict:
        return {}


def run_trials(
    trainable: Any,
    compute: ComputeSettings,
    callback: tune.Callback,
    space: dict | None = None,
    **config: Any,
) -> None:
    """Run a Tune experiment to its end. Its own files are temporary: trials write to the run folder.

    Args:
        trainable: What each trial runs, in any form that `tune.Tuner` takes.
        callback: Receives the trials' results on the driver.
        space: The parameters of the trials.
        config: Arguments of `tune.TuneConfig`.
    """
    # Under a scheduler, a trial trains a network for however long that takes, and training has its own limit.
    watch = _StopOnFailure(compute, math.inf if "scheduler" in config else compute.stall_seconds)
    with tempfile.TemporaryDirectory(prefix="distheat-tune-", ignore_cleanup_errors=True) as folder:
        run_config = tune.RunConfig(
            storage_path=folder,
            verbose=0,
            callbacks=[callback, watch],
            failure_config=tune.FailureConfig(max_failures=compute.retries),
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        )
        tune_config = tune.TuneConfig(reuse_actors=True, **config)
        tune.Tuner(trainable, param_space=space, tune_config=tune_config, run_config=run_config).fit()


class _StopOnFailure(tune.Callback):
    """Ends the experiment at the first trial that fails for good, or when none can start or end."""

    def __init__(self, compute: ComputeSettings, stall_seconds: float) -> None:
        self.compute, self.stall_seconds = compute, stall_seconds
        self.active = self.moved = time.monotonic()

    def on_trial_start(self, *args: Any, **info: Any) -> None:
        self.moved = time.monotonic()

    on_trial_complete = on_trial_start

    def on_trial_error(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        error = trial.get_pickled_error()
        if ours := our_error(error):
            raise ours
        if error is None or isinstance(error, LOST) or "died" in str(error):
            raise gave_up("a trial", self.compute.retries, error or RunError())
        raise error

    def on_step_end(self, iteration: int, trials: list[Trial], **info: Any) -> None:
        if any(trial.status == Trial.RUNNING for trial in trials):
            self.active = time.monotonic()
            if self.active - self.moved > self.stall_seconds:
                raise stalled("Tuning", self.stall_seconds)
        elif time.monotonic() - self.active > self.compute.wait_seconds:
            raise no_room("a trial", self.compute.wait_seconds)
