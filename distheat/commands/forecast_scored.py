"""A forecast from a folder of `score` and a new start of the same ensemble. It needs no Ray."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distheat.cases.batch import Batch
from distheat.cases.files import FileCases
from distheat.commands.applying import Applied, in_units
from distheat.core.errors import UserError
from distheat.data.ensemble_files.new_start import check_observations, compare_start, find_start
from distheat.data.ensemble_files.scored import ANY_TIME
from distheat.readers.conventions.dates import DAY
from distheat.readers.forecasts.matching import Matched
from distheat.report.site_forecast.fields import Fields, Product


def forecast_start(applied: Applied, date: str) -> tuple[Product, Fields]:
    """No observation is read of any time from the start onward."""
    scored, post, method = applied.scored, applied.post, applied.method
    history = post.history_days(method) * DAY
    files = applied.files(with_obs=history > 0)
    start = find_start(scored, files.forecast, date)
    files = replace(files, obs=files.obs.before(start))
    if post.study.layout.mirrored and files.forecast.members % 2:
        raise UserError(
            "The scored members came in pairs (infer.mirrored), but the forecast has "
            f"{files.forecast.members}. Leave out any control run with data.exclude.members."
        )
    batch = next(_batches(applied, files, np.array([start])))
    warnings = compare_start(scored, files.forecast, start, batch.members[0])
    earlier = np.unique(files.forecast.records[0])
    earlier = earlier[(earlier < start) & (earlier >= start - history)]
    if history:
        warnings += check_observations(scored, files.obs, start)
        warnings += _lack_of_history(applied, files, len(earlier))
    found = post.predict(method, batch, _batches(applied, files, earlier) if files.obs.files else ())
    own = scored.reading.leads_from(start)
    leads = [lead for lead in post.leads if round(np.nan_to_num(lead) * DAY) in own]
    warnings += [*found.notes, *_cautions(applied, files, start)]
    product = applied.product(files, int(np.isfinite(batch.members).sum(axis=2).max()), warnings, leads)
    fields = in_units(found, product, scored.moments, with_events=False)
    if np.isnan(fields.probability).all():
        raise UserError(f"No case has a probability. {' '.join(product.warnings)}")
    return product, fields


def _batches(applied: Applied, files: Matched, starts: np.ndarray) -> Iterator[Batch]:
    layout = applied.post.study.layout
    cases = FileCases(applied.scored.anomalies(files), layout.mirrored)
    return cases.batches(ANY_TIME, starts / DAY, layout.leads)


def _lack_of_history(applied: Applied, files: Matched, earlier: int) -> Iterator[str]:
    lacking = ["the observations with --obs"] * (not files.obs.files)
    lacking += ["earlier starts in --source"] * (not earlier)
    if lacking:
        yield (
            f"The method {applied.method} learns from recent errors and has none, so it may have less skill "
            f"than in the test period. Give {' and '.join(lacking)}, for up to "
            f"{applied.post.history_days(applied.method):g} days before the start."
        )


def _cautions(applied: Applied, files: Matched, start: int) -> Iterator[str]:
    for name, use in (("climatology", "climatology was fitted"), ("validation", "methods were fitted")):
        period = applied.scored.periods.get(name)
        if period and files.within(start + files.leads, period).any():
            yield (
                f"The {use} on {period}, which holds days of this forecast. It may look better than a "
                "forecast of unseen days."
            )
