"""Chooses the pictures of a forecast at any sites: maps for a grid, and otherwise a chart."""

from collections.abc import Callable

import numpy as np

from distheat.readers.contents.sites import Sites
from distheat.readers.conventions.dates import DAY
from distheat.readers.forecasts.stencil import stencil_for
from distheat.report.figures.selection import spaced
from distheat.report.figures.style import house_style
from distheat.report.forecast_fields import Forecast
from distheat.report.forecast_maps import Headings, draw_forecast
from distheat.report.site_forecast.chart import MOST_PANELS, station_chart
from distheat.report.site_forecast.fields import Fields, Places, Product

_LINES = 240  # of the grid on which other points are drawn


def draw_pictures(product: Product, fields: Fields) -> dict[str, bytes]:
    """PNG files, by the ending that each adds to the name of the forecast's file."""
    grid = _grid(product.places)
    if grid is None:
        with house_style():
            return {"_chart.png": station_chart(product, fields).png()}
    (latitude, longitude, arranged), start = grid, int(fields.starts[0])
    shown = np.array(spaced(range(len(product.leads)), MOST_PANELS), int)
    leads, valid = product.leads[shown], product.valid(fields.starts)[0, shown]
    has_hours = len(np.unique(valid % DAY)) > 1
    titles = [
        f"Day {lead:.4g}, " * product.lead_known
        + (product.iso(time)[5:].replace("T", " ") if has_hours else product.date(time))
        for lead, time in zip(leads, valid, strict=True)
    ]
    probability = arranged(fields.probability[:, 0, shown].astype(np.float32))
    forecast = Forecast(
        calendar=product.calendar,
        start=start // DAY,
        quantiles=product.quantiles,
        leads=leads,
        latitude=latitude,
        longitude=longitude,
        probability=probability,
        score=np.broadcast_to(np.nan, probability.shape),  # neither is drawn
        threshold=np.broadcast_to(np.nan, probability.shape),
        mean_anomaly=arranged(fields.mean_anomaly[0, shown]),
        brier_skill=product.brier_skill[:, shown],
        event_rate=product.event_rate[:, shown],
        in_season=np.ones(len(shown), bool),  # other cases have no probability
        target=product.target,
        units=product.units,
        event=product.event,
        members=product.members,
        simulated=product.simulated,
        run=product.run,
        source=product.source,
        method=product.method,
    )
    return draw_forecast(forecast, Headings(product.issue(start), titles))


def _grid(places: Places) -> tuple[np.ndarray, np.ndarray, Callable] | None:
    """The latitudes and longitudes of a map, and the way there. None for stations, or for too few points."""
    if places.on_axes and min(map(len, places.axes[:2])) > 1:
        return *places.axes[:2], places.arranged
    if places.on_axes or places.names is not None or places.points is None or places.count <= MOST_PANELS:
        return None
    north, east = places.points[:, 0], np.sort(places.points[:, 1] % 360)
    gaps = np.diff(east, prepend=east[-1] - 360)
    west, width = east[gaps.argmax()], 360 - gaps.max()
    if min(np.ptp(north), width) < 0.01:
        return None
    latitude, longitude = (
        np.linspace(north.min(), north.max(), _LINES),
        np.linspace(west, west + width, _LINES),
    )
    if width > 340 and north.min() < -75 < 75 < north.max():
        latitude, longitude = np.linspace(-90, 90, _LINES // 2), np.arange(_LINES) * 360 / _LINES
    mesh = np.stack(np.meshgrid(latitude, longitude, indexing="ij"), axis=-1)
    sites = Sites(places.count, points=np.column_stack([north, places.points[:, 1] % 360]))
    stencil, used = stencil_for(sites, mesh.reshape(-1, 2), "nearest")
    return (
        latitude,
        longitude,
        lambda field: stencil.interpolate(field[..., used]).reshape(*field.shape[:-1], *mesh.shape[:2]),
    )
