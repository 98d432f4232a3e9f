"""The search's trials under Ray Tune, with asynchronous successive halving (ASHA)."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import ASHAScheduler

from distheat.core.storage import Folder
from distheat.data.prepared import Prepared
from distheat.model.checkpoints import Checkpoint
from distheat.runs.fingerprints import train_fingerprint
from distheat.runtime.context import Runtime
from distheat.runtime.placement import Cluster
from distheat.runtime.trials import OnTheDriver, run_trials
from distheat.settings.loading import with_overrides
from distheat.settings.schema import Settings
from distheat.stages.search.candidates import Outcome
from distheat.stages.train import Diverged, keep_best, training

Report = tuple[list[dict[str, float]], str]  # the history so far, and the status if the trial ended there


class _Candidate(tune.Trainable):
    """A trial of Ray Tune, which leads its own trainers. Each of its steps is one validation."""

    def setup(self, config: dict, **shared: Any) -> None:
        self.shared = shared
        self.reset_config(config)

    def step(self) -> dict[str, Any]:
        history, status = next(self.reports)
        loss = min((row["validation_loss"] for row in history), default=float("inf"))
        return {"loss": loss, "history": history, "status": status, "done": status != "stopped"}

    def reset_config(self, new_config: dict) -> bool:
        self.cleanup()
        self.reports = _reports(new_config["number"], **self.shared)
        return True

    def cleanup(self) -> None:
        if hasattr(self, "reports"):
            self.reports.close()


def _reports(
    number: int,
    outcomes: list[Outcome],
    settings: Settings,
    prepared: Prepared,
    cluster: Cluster,
    out: Folder,
    models: int,
) -> Generator[Report]:
    outcome = outcomes[number]
    if outcome.status != "waiting":  # replayed, so that a resumed search halves as the first would have
        for length in range(1, len(outcome.history)):
            yield outcome.history[:length], "stopped"
        yield outcome.history, "replayed"
    settings = with_overrides(settings, outcome.values)
    folder = out / "train" / train_fingerprint(settings, prepared.digests)
    checkpoint, told = Checkpoint.latest(folder, print), 0
    with closing(training(cluster, settings, prepared, folder, checkpoint, print, models)) as progress:
        while True:
            last = checkpoint.ends(settings.train)
            while told < len(checkpoint.history) - last:
                told += 1
                yield checkpoint.history[:told], "stopped"
            if last:
                break
            try:
                checkpoint = next(progress)
            except Diverged:
                yield checkpoint.history, "diverged"
    keep_best(folder, checkpoint)
    yield checkpoint.history, "finished"


class _Ends(OnTheDriver, tune.Callback):
    """Tells the driver of each trial that has ended."""

    def __init__(self, ended: Callable[[int, dict[str, Any]], None]) -> None:
        self.ended = ended

    def on_trial_complete(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        self.ended(trial.config["number"], trial.last_result)


def run_halving(
    runtime: Runtime,
    settings: Settings,
    prepared: Prepared,
    outcomes: list[Outcome],
    ended: Callable[[Outcome], None],
) -> None:
    """Train the trials that are waiting, fill in their outcomes, and call `ended` with each."""
    cluster, search = runtime.cluster, settings.search
    waiting = [number for number, outcome in enumerate(outcomes) if outcome.status == "waiting"]
    order = [number for number in range(len(outcomes)) if number not in waiting] + waiting
    models = max(1, min(len(waiting), cluster.pool_size(None) // settings.train.workers))
    most = max(with_overrides(settings, outcome.values).train.max_steps for outcome in outcomes)
    validations = max(-(-most // settings.train.validate_every), search.grace_validations)
    scheduler = ASHAScheduler(
        metric="loss",
        mode="min",
        max_t=validations,
        grace_period=validations if search.ablation else search.grace_validations,
        reduction_factor=search.reduction,
    )
    shared = {
        "settings": settings,
        "prepared": prepared,
        "cluster": cluster,
        "out": runtime.out,
        "models": models,
    }
    trial = tune.with_resources(tune.with_parameters(_Candidate, outcomes=outcomes, **shared), {"cpu": 0.01})
    with runtime.display.bar("search (trials)", len(outcomes), len(outcomes) - len(waiting)) as update:

        def record(number: int, result: dict[str, Any]) -> None:
            if number in waiting:
                outcomes[number].history, outcomes[number].status = result["history"], result["status"]
                ended(outcomes[number])
                update(sum(outcome.status != "waiting" for outcome in outcomes))

        space = {"number": tune.grid_search(order)}
        run_trials(
            trial, cluster.compute, _Ends(record), space, scheduler=scheduler, max_concurrent_trials=models
        )
