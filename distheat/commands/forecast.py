"""A forecast from a finished run and four days of weather. It needs no outcome, and no Ray."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatch

import numpy as np

from distheat.commands.forecast_inputs import channel_name, check_fit, read_inputs
from distheat.commands.forecast_network import with_network
from distheat.core.calendars import describe_days
from distheat.core.errors import UserError
from distheat.core.periods import parse_date
from distheat.core.storage import Folder
from distheat.grids.domain import Domain
from distheat.grids.region import Region
from distheat.grids.regrid import to_latlon
from distheat.readers.archive.archive import Archive, open_archive
from distheat.report.forecast_fields import Forecast
from distheat.report.forecast_file import forecast_netcdf, is_forecast
from distheat.report.forecast_maps import draw_forecast
from distheat.runs.outputs import FinishedRun, open_finished
from distheat.settings.data import PLANETS
from distheat.settings.model import HISTORY
from distheat.verify.prediction import Prediction, predict


@dataclass(frozen=True)
class Issued:
    forecast: Forecast
    file: str
    maps: list[str]


def issue_forecast(
    run: Folder, date: str, sources: list[str], out: str, network: str | None = None
) -> Issued:
    """Forecast the days after `date`, and write `out` with its maps. No `sources` means the run's own."""
    parse_date(date)
    folder, name = _destination(out)
    finished = with_network(open_finished(run), network)
    data = finished.settings.data
    _refuse_to_join_source(folder / name, data.source)
    start = finished.predictor.calendar.day(date)
    if sources:
        data = data.model_copy(update={"source": tuple(sources)})
    forecast = make_forecast(finished, open_archive(data, finished.predictor.domain), start)

    maps = {name[: -len(".nc")] + ending: content for ending, content in draw_forecast(forecast).items()}
    for file, content in (maps | {name: forecast_netcdf(forecast)}).items():
        folder.write_bytes(file, content)
    return Issued(forecast, str(folder / name), [str(folder / file) for file in maps])


def make_forecast(finished: FinishedRun, archive: Archive, start: int) -> Forecast:
    predictor, settings, study = finished.predictor, finished.settings, finished.study
    climatology = predictor.climatology
    check_fit(archive, predictor)
    inputs, target, warnings = read_inputs(archive, predictor, start)
    members = predictor.members(start, inputs, target)
    local_quantiles = climatology.local_quantiles(start + np.arange(1, len(members) + 1))
    prediction = predict(
        study, finished.tuning, finished.calibration, members, local_quantiles, climatology.quantile_levels
    )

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
    daily = "" if settings.data.daily == "mean" else f"daily {settings.data.daily} "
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
        brier_skill=_in_test(finished, "brier_skill", leads),
        event_rate=_in_test(finished, "base_rate", leads),
        in_season=np.all(climatology.covers(event_days), axis=1),
        target=daily + channel_name(predictor.target),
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


def _in_test(finished: FinishedRun, column: str, leads: np.ndarray) -> np.ndarray:
    """A score of the run's probabilities, as (quantiles, leads)."""
    table = finished.results.tables["probability"].pivot(index="quantile", columns="lead", values=column)
    return table.reindex(index=finished.study.quantiles, columns=leads).to_numpy(float)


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


def _destination(out: str) -> tuple[Folder, str]:
    """The folder and name of the file. Only an earlier forecast is replaced, and so never an input."""
    file = Folder(out)
    parent, _, name = file.url.rpartition("/")
    folder = Folder(parent or "/")
    if not name.lower().endswith(".nc"):
        raise UserError(f"--out names a NetCDF file, but {file} does not end in .nc. Try forecast.nc.")
    if folder.exists(name) and not is_forecast(folder, name):
        raise UserError(
            f"{file} exists and is not a distheat forecast, so it is left as it is. Choose another --out."
        )
    return folder, name


def _refuse_to_join_source(file: Folder, sources: tuple[str, ...]) -> None:
    """A new file among the run's own would be read as weather, and the next `run` would start afresh."""
    for source in sources:
        if source not in PLANETS and takes_in(Folder(source), file):
            raise UserError(
                f"{file} would become part of the run's data.source, {Folder(source)}. "
                "Choose an --out outside it."
            )


def takes_in(source: Folder, file: Folder) -> bool:
    """Whether a source, which may be a glob, names the file or a folder above it."""
    pattern, path = (os.path.realpath(one.url) if one.is_local else one.url for one in (source, file))
    if "**" in pattern:
        return fnmatch(path, pattern.replace("**/", "*"))
    wanted, parts = pattern.split("/"), path.split("/")
    return len(parts) >= len(wanted) and all(
        part == want or fnmatch(part, want) for part, want in zip(parts, wanted, strict=False)
    )
