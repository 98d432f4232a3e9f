"""Runs some or all stages in a run folder. With nothing to do, it imports next to nothing."""

from collections.abc import Sequence

from distheat.core.storage import Folder
from distheat.runs import fingerprints
from distheat.runs.record import STAGES, RunRecord
from distheat.settings.schema import Settings
from distheat.stages.request import RunRequest
from distheat.verify.results import Results


def run(settings: Settings, out: Folder, stages: Sequence[str] = STAGES) -> Results | None:
    """Returns the results after evaluate, the tuning's tables after tune, and nothing after other stages."""
    record = RunRecord.for_command(out, "run")
    request = RunRequest.of(settings, out, record)
    if "evaluate" in stages and fingerprints.is_finished(settings, out, record, request.identity):
        from distheat.runtime.progress import Display

        Display().say("Nothing to do: every stage is already finished with these settings.")
        return Results.read(out / "results")
    from distheat.stages.pipeline import open_pipeline

    with open_pipeline(request, stages) as pipeline:
        return pipeline.run()
