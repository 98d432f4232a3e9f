"""Maps of a forecast at every lead: the probability at a few quantiles, and the mean anomaly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from contourpy import contour_generator
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize

from distheat.report.figures.maps import draw_coasts, map_sheet
from distheat.report.figures.projections import map_of_grid
from distheat.report.figures.selection import few_quantiles
from distheat.report.figures.sheet import Sheet, printable
from distheat.report.figures.style import UNDEFINED, house_style, palette
from distheat.report.forecast_fields import Forecast
from distheat.report.labels import quantile_label


class Headings(NamedTuple):
    """The times of a forecast in words, for one that does not run in whole days from a date."""

    issue: str  # such as "from 2020-07-01 12:00"
    titles: list[str]  # of the panels


def draw_forecast(forecast: Forecast, headings: Headings | None = None) -> dict[str, bytes]:
    """PNG files, by the ending that each adds to the name of the forecast's file."""
    with house_style():
        return {f"_{name}.png": sheet.png() for name, sheet in forecast_sheets(forecast, headings)}


def forecast_sheets(forecast: Forecast, headings: Headings | None = None) -> Iterator[tuple[str, Sheet]]:
    date, start = forecast.calendar.iso, forecast.start
    if headings is None:
        headings = Headings(f"from {date(start)}", [f"Day {n}, {date(start + n)}" for n in forecast.leads])
    for quantile in few_quantiles(forecast.quantiles):
        yield f"q{quantile:.10g}", _probability(forecast, headings, forecast.quantiles.index(quantile))
    yield "anomaly", _anomaly(forecast, headings)


def _probability(forecast: Forecast, headings: Headings, place: int) -> Sheet:
    ramp = palette("YlGnBu" if forecast.event.tail == "cold" else "YlOrRd")
    # No steps: one near the usual rate of events would draw sharp shapes where nothing is forecast.
    shades = LinearSegmentedColormap.from_list("probability", ["white", *ramp(np.linspace(0, 1, 10))])
    colours = ScalarMappable(Normalize(0, 100), shades.with_extremes(bad=UNDEFINED))
    quantile = quantile_label(forecast.quantiles[place])
    title = f"Probability of a {forecast.event.tail} extreme at {quantile}"
    rate = forecast.event_rate[place, 0]
    seen = f". It occurred in {rate:.1%} of test cases" if np.isfinite(rate) else ""
    note = f"The event is {forecast.event_words}{seen}. Skill is the Brier skill in the test period"
    note += f". Method: {forecast.method}"
    skills = [
        f", skill {round(skill, 2) + 0:.2f}".replace("-", "−") if np.isfinite(skill) else ""
        for skill in forecast.brier_skill[place].tolist()
    ]
    sheet = _maps(forecast, headings, title, note, 100 * forecast.probability[place], colours, skills)
    sheet.colour_bar(colours, "Probability (%)", ticks=range(0, 101, 10))
    sheet.finish(forecast.simulated)
    return sheet


def _anomaly(forecast: Forecast, headings: Headings) -> Sheet:
    colours, note = ScalarMappable(Normalize(-3, 3), palette("RdBu_r")), f"Mean of {forecast.members} members"
    sheet = _maps(
        forecast, headings, "Mean anomaly", note, forecast.mean_anomaly, colours, [""] * len(forecast.leads)
    )
    sheet.colour_bar(colours, "Standardised anomaly", extend="both")
    sheet.finish(forecast.simulated)
    return sheet


def _maps(
    forecast: Forecast,
    headings: Headings,
    title: str,
    note: str,
    fields: np.ndarray,
    colours: ScalarMappable,
    remarks: list[str],
) -> Sheet:
    note = f"Forecast of {printable(forecast.target, 60)} {headings.issue}. {note}."
    if not forecast.in_season.all():
        note += " * Outside the season that training covered: thresholds and probabilities are unreliable."
    titles = [
        f"{heading}{'' if in_season else '*'}{remark}"
        for heading, in_season, remark in zip(headings.titles, forecast.in_season, remarks, strict=True)
    ]
    layout = map_of_grid(forecast.latitude, forecast.longitude)
    sheet = map_sheet(title, note, layout, list(zip(titles, fields, strict=True)), colours)
    draw_coasts(sheet, layout[0], _invented_coasts(forecast))
    return sheet


def _invented_coasts(forecast: Forecast) -> np.ndarray | None:
    if forecast.invented_land is None:
        return None
    longitude = (forecast.longitude + 180) % 360 - 180
    order = np.argsort(longitude)
    lines = contour_generator(longitude[order], forecast.latitude, forecast.invented_land[:, order])
    gap = np.full((1, 2), np.nan)
    return np.concatenate([gap, *(np.vstack([np.asarray(line), gap]) for line in lines.lines(0.5))])
