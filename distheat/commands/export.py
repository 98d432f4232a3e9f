"""Writes the test period's probabilities case by case, for a folder of `score` or of `run`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from distheat.cases.batch import Cases
from distheat.cases.files import FileCases
from distheat.cases.network import RunCases
from distheat.commands.applying import Applied, Inputs, Moments, in_test, in_units, method_rows
from distheat.commands.forecast_inputs import target_words
from distheat.commands.forecast_network import with_network
from distheat.commands.forecast_output import Destination
from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.grids.region import Region
from distheat.postprocess.postprocessor import Postprocessor
from distheat.readers.conventions.dates import DAY
from distheat.readers.files.identity import sources_identity
from distheat.report.site_forecast.fields import Fields, Places, Product
from distheat.runs.migrations.readings import stamped_identity
from distheat.runs.outputs import open_finished, open_postprocessor
from distheat.runs.record import RunRecord
from distheat.runtime.progress import Display
from distheat.settings.data import PLANETS


@dataclass(frozen=True)
class Exported:
    product: Product
    file: str
    cases: int  # each with a probability for every quantile


def export(folder: Folder, out: str, method: str | None, inputs: Inputs) -> Exported:
    """The members are read, or made by the network, again, a few starts at a time."""
    destination = Destination.of(out)
    prepare = _from_score if RunRecord.existing(folder).kind == "score" else _from_run
    post, cases, product, moments = prepare(folder, method, inputs, destination)
    counts = []

    def pieces() -> Iterator[Fields]:
        done = 0
        with Display().bar("Exporting starts", len(cases.starts("test"))) as update:
            for found in post.test_probabilities(product.method, cases):
                yield (fields := in_units(found, product, moments, with_events=True))
                counts.append(int(np.isfinite(fields.probability).any(axis=0).sum()))
                update(done := done + len(fields.starts))
        if not sum(counts):
            raise UserError("These files hold no case of the test period. Give those that were scored.")

    destination.write(product, pieces(), is_test_period=True)
    return Exported(product, str(destination), sum(counts))


def _from_score(
    folder: Folder, method: str | None, inputs: Inputs, destination: Destination
) -> tuple[Postprocessor, Cases, Product, Moments]:
    applied = Applied.open(folder, method, inputs)
    destination.keep_out_of(applied.locations, "the ensemble's files")
    scored, files = applied.scored, applied.files(with_obs=True)
    if not files.obs.files:
        raise UserError("The test period's cases need their observations. Give them with --obs.")
    given = list(filter(None, [*applied.sources, applied.obs]))
    identities = [
        identify(given, applied.data.anonymous) for identify in (sources_identity, stamped_identity)
    ]
    warnings = [
        "These are not the very files that were scored, or they are read "
        "with other settings. If their values differ, so do these cases from the tables."
    ] * bool(inputs.overrides or scored.origin.fingerprint not in identities)
    cases = FileCases(scored.anomalies(files), applied.post.study.layout.mirrored)
    return applied.post, cases, applied.product(files, files.forecast.members, warnings), scored.moments


def _from_run(
    folder: Folder, method: str | None, inputs: Inputs, destination: Destination
) -> tuple[Postprocessor, Cases, Product, Moments]:
    if inputs.sources or inputs.obs or inputs.overrides:
        raise UserError(
            f"{folder} is a folder of `run`, which holds its own data. Remove --source and --obs."
        )
    finished, post = with_network(open_finished(folder), inputs.network), open_postprocessor(folder)
    settings, study, predictor = finished.settings, finished.study, finished.predictor
    post.require(method := "power" if method is None else method)
    destination.keep_out_of(
        [one for one in settings.data.source if one not in PLANETS], "the run's data.source"
    )
    layout = replace(study.layout, references=())
    cases = RunCases(
        settings, finished.prepared, layout, (folder / "train" / finished.addresses["train"]).url
    )
    points = np.column_stack(
        [np.ravel(one) for one in (layout.latitude, layout.longitude) if one is not None]
    )
    skill = method_rows(finished.results, method)
    product = Product(
        calendar=layout.calendar,
        quantiles=study.quantiles,
        leads=np.array(post.leads, float),
        places=Places(layout.sites, None, points, layout.weights, isinstance(predictor.domain, Region)),
        method=method,
        brier_skill=in_test(skill, "brier_skill", study.quantiles, post.leads),
        event_rate=in_test(skill, "base_rate", study.quantiles, post.leads),
        target=target_words(predictor),
        units=predictor.target[2],
        event=settings.event,
        members=layout.members,
        simulated=finished.simulated,
        run=str(folder),
        source=", ".join(settings.data.source),
    )
    climatology = predictor.climatology
    return post, cases, product, lambda at: (climatology.mean(at // DAY), climatology.deviation(at // DAY))
