"""`distheat forecast`, and the forecast from a finished run and four days of weather. It needs no Ray."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from distheat.commands.applying import Applied, Inputs, in_test, method_rows
from distheat.commands.forecast_history import Prediction, predict_by
from distheat.commands.forecast_inputs import check_fit, read_inputs, target_words
from distheat.commands.forecast_network import with_network
from distheat.commands.forecast_output import Destination
from distheat.commands.forecast_scored import forecast_start
from distheat.core.calendars import describe_days
from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.core.storage import Folder
from distheat.data.ensemble_files.new_start import parse_start
from distheat.grids.domain import Domain
from distheat.grids.region import Region
from distheat.grids.regrid import to_latlon
from distheat.readers.archive.archive import Archive, open_archive
from distheat.report.forecast_fields import Forecast
from distheat.report.forecast_file import forecast_netcdf
from distheat.report.forecast_maps import draw_forecast
from distheat.report.site_forecast.fields import Fields, Product
from distheat.report.site_forecast.pictures import draw_pictures
from distheat.runs.outputs import FinishedRun, open_finished, open_postprocessor
from distheat.runs.record import RunRecord
from distheat.settings.data import PLANETS
from distheat.settings.model import HISTORY


@dataclass(frozen=True)
class Issued:
    product: Product
    fields: Fields
    file: str
    pictures: list[str]


def issue_forecast(folder: Folder, date: str, out: str, method: str | None, inputs: Inputs) -> Issued:
    """Writes the forecast from `date` to `out`, after its pictures. No `method` means the default."""
    parse_start(date)
    destination = Destination.of(out)
    if RunRecord.existing(folder).kind != "score":
        return _from_run(folder, date, destination, method, inputs)
    applied = Applied.open(folder, method, inputs)
    destination.keep_out_of(applied.locations, "the ensemble's files")
    product, fields = forecast_start(applied, date)
    pictures = destination.write_pictures(draw_pictures(product, fields))
    destination.write(product, [fields])
    return Issued(product, fields, str(destination), pictures)


def _from_run(run: Folder, date: str, destination: Destination, method: str | None, inputs: Inputs) -> Issued:
    if inputs.obs or inputs.overrides:
        raise UserError(
            f"{'--obs' if inputs.obs else repr(redact(inputs.overrides[0]))} is for a folder of `score`, "
            f"and {run} is one of `run`. Remove it, and give all the days with --source."
        )
    finished = with_network(open_finished(run), inputs.network)
    data = finished.settings.data
    destination.keep_out_of([one for one in data.source if one not in PLANETS], "the run's data.source")
    start = finished.predictor.calendar.day(date)
    if inputs.sources:
        data = data.model_copy(update={"source": tuple(inputs.sources)})
    archive = open_archive(data, finished.predictor.domain)
    forecast = make_forecast(finished, archive, start, "power" if method is None else method)
    (product, fields), pictures = forecast.at_sites(), destination.write_pictures(draw_forecast(forecast))
    if destination.is_table:
        destination.write(product, [fields])
    else:
        destination.folder.write_bytes(destination.name, forecast_netcdf(forecast))
    return Issued(product, fields, str(destination), pictures)


def make_forecast(finished: FinishedRun, archive: Archive, start: int, method: str = "power") -> Forecast:
    predictor, settings, study = finished.predictor, finished.settings, finished.study
    climatology = predictor.climatology
    check_fit(archive, predictor)
    inputs, target, warnings = read_inputs(archive, predictor, start)
    members = predictor.members(start, inputs, target)
    prediction, notes = predict_by(
        open_postprocessor(finished.out), method, predictor, archive, start, members
    )
    skill = (
        method_rows(finished.results, method)
        if "methods" in finished.results.tables
        else finished.results.tables["probability"]
    )
    warnings = [*warnings, *notes]
    leads = np.asarray(prediction.leads, np.int64)
    valid = start + leads
    mean, deviation = climatology.mean(valid), climatology.deviation(valid)
    latitude, longitude, regrid = _output_grid(predictor.domain, archive)

    def on_grid(field: np.ndarray) -> np.ndarray:
        """The network also gives values where the target has none, such as soil water at sea."""
        return regrid(np.where(np.isfinite(mean), field, np.nan))

    event_days = valid[:, None] + np.arange(settings.event.spell_days)
    invented = any(source in PLANETS for source in (*settings.data.source, *archive.data.source))
    land = archive.land_mask() if invented else None
    return Forecast(
        calendar=predictor.calendar,
        start=start,
        quantiles=study.quantiles,
        leads=leads,
        latitude=latitude,
        longitude=longitude,
        probability=on_grid(prediction.probability),
        score=on_grid(prediction.score),
        threshold=on_grid(mean + deviation * prediction.threshold),
        mean_anomaly=on_grid(prediction.mean),
        brier_skill=in_test(skill, "brier_skill", study.quantiles, prediction.leads),
        event_rate=in_test(skill, "base_rate", study.quantiles, prediction.leads),
        in_season=np.all(climatology.covers(event_days), axis=1),
        target=target_words(predictor),
        units=predictor.target[2],
        event=settings.event,
        members=members.shape[1],
        simulated=finished.simulated or archive.simulated,
        run=str(finished.out),
        source=", ".join(archive.data.source),
        warnings=(
            *_cautions(finished, start, event_days),
            *_uncalibrated(study.quantiles, prediction),
            *warnings,
        ),
        invented_land=None if land is None else regrid(land),
        method=method,
    )


def _output_grid(domain: Domain, archive: Archive) -> tuple[np.ndarray, np.ndarray, Callable]:
    """The latitudes and longitudes of the file, and the way there: a region's own, or else the source's."""
    if isinstance(domain, Region):
        shape = domain.field_shape
        return (
            np.array(domain.rows),
            np.array(domain.columns),
            lambda field: field.reshape(*field.shape[:-1], *shape),
        )
    latitude, longitude = (np.asarray(axis, np.float64) for axis in (archive.latitude, archive.longitude))
    return latitude, longitude, to_latlon(domain, latitude, longitude)


def _cautions(finished: FinishedRun, start: int, event_days: np.ndarray) -> Iterator[str]:
    calendar, climatology = finished.predictor.calendar, finished.predictor.climatology
    days = np.arange(start - HISTORY + 1, event_days.max() + 1)
    if len(outside := days[~climatology.covers(days)]):
        yield (
            f"Training did not cover the time of year of {describe_days(outside, calendar)}. The climatology "
            "there is a straight line between the ends of the covered season, so thresholds and "
            "probabilities are unreliable. To forecast this season, train on data that cover it."
        )
    for split, use in (("train", "trained"), ("validation", "tuned and calibrated")):
        period = getattr(finished.settings.splits, split)
        if calendar.within(event_days, period).any():
            yield (
                f"The run was {use} on {period}, which holds days of this forecast. "
                "It may look better than a forecast of unseen days."
            )


def _uncalibrated(quantiles: tuple[float, ...], prediction: Prediction) -> Iterator[str]:
    blank = np.isnan(prediction.probability).all(axis=2).any(axis=1)
    if blank.any():
        yield (
            f"At q = {', '.join(f'{q:.10g}' for q in np.compress(blank, quantiles))} the validation period "
            "had only events or none, so probabilities are undefined. Run again with a longer one."
        )
