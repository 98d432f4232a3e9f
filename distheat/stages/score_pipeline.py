"""Tunes and evaluates an ensemble that comes from a user's files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distheat.cases.batch import Cases
from distheat.core.redaction import redact
from distheat.core.storage import Folder, fingerprint
from distheat.methods.user import user_methods
from distheat.postprocess.study import Study
from distheat.runs import fingerprints
from distheat.runs.lock import locked
from distheat.runs.migrations.addresses import with_addressed_lead
from distheat.runs.migrations.readings import current_scores
from distheat.runs.record import RunRecord
from distheat.runtime.context import runtime_for
from distheat.runtime.session import cluster_address
from distheat.settings.schema import Settings
from distheat.stages.publish import describe, publish, tracked
from distheat.tracking.state import resolve_uri
from distheat.verify.groups import Groups
from distheat.verify.results import Results

MOST_VALUES_INLINE = 100_000_000  # of members; one core scores them in about the time that Ray takes to start


def score_cases(
    cases: Cases,
    *,
    lead: float,
    settings: Settings,
    out: Folder,
    identity: str,
    stamped: str,
    about: dict[str, Any],
    local_paths: Sequence[str] = (),
) -> Results:
    """Runs the stages that `out` lacks, and publishes the results.

    `identity` is a fingerprint of the files and of how they are read, and `stamped` the one that earlier
    releases gave. `about` describes the files.
    """
    cluster_address(settings.compute.address)  # these two refuse a bad address before any work
    resolve_uri(settings.tracking)
    layout, validation, test = cases.layout, cases.starts("validation"), cases.starts("test")
    values = (len(validation) + len(test)) * len(layout.leads) * layout.members * layout.sites

    def addresses(files: str) -> dict[str, str]:
        members = fingerprint(files, str(lead), validation.tolist(), settings.climatology.changed())
        tuned = fingerprints.tune_fingerprint(with_addressed_lead(settings), members)
        return {"tune": tuned, "evaluate": fingerprints.evaluate_fingerprint(settings, tuned, test.tolist())}

    found = current_scores(out, addresses, identity, stamped, cases, values <= MOST_VALUES_INLINE)
    whole = fingerprints.study_identity(with_addressed_lead(settings), found)
    if fingerprints.is_finished(settings, out, RunRecord.for_command(out, "score"), whole):
        return Results.read(out / "results")
    from distheat.runs.outputs import read_tuning
    from distheat.stages.evaluate import evaluate, is_evaluated
    from distheat.stages.tune import is_tuned, tune

    study = Study.of(settings, layout, lead, validation, test)
    Groups(study)  # refuses an unfit region
    own = user_methods(settings, layout.members)  # and this an unfit method
    inline = (
        values <= MOST_VALUES_INLINE and settings.compute.address is None and settings.compute.device != "gpu"
    )
    about = describe("score", settings, out) | redact(about)
    tuned, scored = out / "tune" / found["tune"], out / "evaluate" / found["evaluate"]
    with locked(out), runtime_for(settings.compute, out, inline) as runtime:
        record = RunRecord.for_command(out, "score")
        record.write(out)
        runtime.local_paths += local_paths
        with tracked(runtime, settings, whole, about) as tracker:
            if not is_tuned(tuned):
                tune(runtime, cases, replace(study, test_starts=np.zeros(0)), settings.infer.workers, tuned)
            if not is_evaluated(scored, settings.evaluate):
                evaluate(
                    runtime,
                    cases,
                    study.with_methods(own),
                    read_tuning(tuned),
                    settings.infer.workers,
                    scored,
                )
            results = Results.read(scored / "tables")
            warnings = [*about.pop("warnings", []), *results.summary["warnings"]]
            results = Results(results.tables, results.summary | {"about": about, "warnings": warnings})
            record.latest, record.settings = found, redact(settings.changed("compute", "tracking"))
            finished = {"identity": whole, "settings": record.settings, "addresses": found}
            return publish(results, out, record, finished, tracker)
