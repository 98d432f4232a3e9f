"""Runs some or all stages in a run folder."""

from collections.abc import Sequence

from distheat.core.storage import Folder
from distheat.runs.record import STAGES
from distheat.runtime.progress import Display
from distheat.settings.schema import Settings
from distheat.stages.run_pipeline import RunPipeline
from distheat.verify.results import Results


def run(settings: Settings, out: Folder, stages: Sequence[str] = STAGES) -> Results | None:
    """The results after evaluate, the tuning's tables after tune, and None after an earlier stage."""
    pipeline = RunPipeline(settings, out, stages)
    if not pipeline.is_finished():
        return pipeline.run()
    Display().say("Nothing to do: every stage is already finished with these settings.")
    return Results.read(out / "results")
