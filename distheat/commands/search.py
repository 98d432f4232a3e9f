"""search: trains candidates on one prepared cube, and keeps the settings with the least validation loss."""

from contextlib import suppress
from dataclasses import asdict

import pandas as pd

from distheat.core.errors import RunError
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import DamagedFile, Folder, fingerprint
from distheat.runs import fingerprints
from distheat.settings.loading import settings_yaml, with_overrides
from distheat.settings.schema import Settings
from distheat.stages.run_inputs import PreparingPipeline
from distheat.stages.search.candidates import Outcome, candidates
from distheat.verify.results import table_csv


def search(settings: Settings, out: Folder) -> list[Outcome]:
    """The trials, best first. Each trains where `run` would, so running the best trains nothing again."""
    outcomes = [Outcome(f"trial-{number + 1}", values) for number, values in enumerate(candidates(settings))]
    pipeline = PreparingPipeline(settings, out, ["prepare"])
    with pipeline.with_cube():
        settings, runtime, prepared = pipeline.settings, pipeline.runtime, pipeline.prepared
        identity = fingerprint(
            fingerprints.train_fingerprint(settings, prepared.digests),
            settings.search.changed(),
            *(settings.user_code(network).fingerprint for network in settings.searched_networks),
        )
        folder = out / "search" / identity
        for place, outcome in enumerate(outcomes):
            with suppress(DamagedFile):  # a trial with no whole outcome goes on from its checkpoints
                stored = folder.read_json(f"{outcome.name}.json")
                check_version("search", stored.pop("format_version"), str(folder))
                outcomes[place] = Outcome(**stored)

        with pipeline.tracked(identity, pipeline.about_run("search")) as tracker:

            def log(outcome: Outcome) -> None:
                tracker.log_trial(outcome.name, outcome.values, outcome.history, outcome.status)

            def ended(outcome: Outcome) -> None:
                folder.write_sealed(
                    f"{outcome.name}.json", asdict(outcome) | {"format_version": VERSIONS["search"]}
                )
                log(outcome)

            for outcome in outcomes:
                if outcome.status != "waiting":
                    log(outcome)
            if any(outcome.status == "waiting" for outcome in outcomes):
                runtime.cluster.require_trainers(settings.train.workers)
                from distheat.stages.search.halving import run_halving

                pipeline.fit_baseline()
                run_halving(runtime, settings, prepared, outcomes, ended)
            ranked = sorted(outcomes, key=lambda outcome: (outcome.status == "diverged", outcome.loss))
            if ranked[0].status == "diverged":
                raise RunError("Every trial's loss turned NaN. Search lower values of train.learning_rate.")
            _write(settings, out, ranked)
    return ranked


def _write(settings: Settings, out: Folder, ranked: list[Outcome]) -> None:
    rows = [
        {
            "trial": trial.name,
            **trial.values,
            "steps": trial.steps,
            "validation_loss": trial.loss,
            "outcome": trial.status,
        }
        for trial in ranked
    ]
    (out / "search").write_bytes("trials.csv", table_csv(pd.DataFrame(rows)).encode())
    best = with_overrides(settings, ranked[0].values).model_copy(update={"search": Settings().search})
    out.write_bytes("best.yaml", settings_yaml(best).encode())
