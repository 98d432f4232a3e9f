"""A forecast at stations as a chart, with a panel for each."""

import numpy as np
from matplotlib.axes import Axes

from distheat.report.figures.selection import few_quantiles
from distheat.report.figures.sheet import Sheet, printable
from distheat.report.figures.style import GREY, Style, lead_axis, ordered_style
from distheat.report.labels import lead_label, quantile_label
from distheat.report.site_forecast.fields import Fields, Places, Product

MOST_PANELS = 24
_USUAL: Style = {"linestyle": ":", "linewidth": 0.9}
_NO_SKILL: Style = {"markerfacecolor": "white", "linestyle": "none"}


def station_chart(product: Product, fields: Fields) -> Sheet:
    """The probability against the lead; or, if there is only one lead, against the threshold."""
    probability, threshold = 100 * fields.probability[:, 0], fields.threshold[:, 0]
    shown, start = _shown(probability), int(fields.starts[0])
    note = f"Forecast of {printable(product.target, 60)} {product.issue(start)}"
    if len(product.leads) == 1 and product.lead_known:
        note += f", {lead_label(product.leads[0])}"
    note += f", by the method {printable(product.method)}. The event is {product.event_words}."
    if len(shown) == MOST_PANELS < product.places.count:
        note += f" Of {product.places.count:,} sites, these have the highest probabilities."
    title = f"Probability of a {product.event.tail} extreme"
    sheet = Sheet(
        title, note, len(shown), columns=2 if len(shown) == 4 else 3, height=1.5 if len(shown) > 1 else 2.1
    )
    for panel, site in zip(sheet.panels, shown, strict=True):
        panel.set(title=_name(product.places, site), ylim=(-3, 103))
        if len(product.leads) > 1:
            _by_lead(sheet, panel, product, probability[..., site])
        else:
            _by_threshold(sheet, panel, product, probability[:, 0, site], threshold[:, 0, site])
    for panel in sheet.panels[:: 2 if len(shown) == 4 else 3]:
        panel.set_ylabel("Probability (%)")
    sheet.key("How often it occurred in the test period", color=GREY, **_USUAL)
    if (product.brier_skill[_drawn(product)] <= 0).any():
        sheet.key("No skill in the test period", color=GREY, marker="o", **_NO_SKILL)
    sheet.finish(product.simulated)
    return sheet


def _shown(probability: np.ndarray) -> np.ndarray:
    """The sites that have a forecast, in their order; of too many, those likeliest to be extreme."""
    highest = np.nan_to_num(probability, nan=-1).max(axis=1).mean(axis=0)
    known = np.flatnonzero(np.isfinite(probability).any(axis=(0, 1)))
    return np.sort(known[np.argsort(-highest[known], kind="stable")[:MOST_PANELS]])


def _drawn(product: Product) -> list[int]:
    """The places of the quantiles that the chart shows."""
    quantiles = few_quantiles(product.quantiles) if len(product.leads) > 1 else product.quantiles
    return [product.quantiles.index(quantile) for quantile in quantiles]


def _name(places: Places, site: int) -> str:
    if places.names is not None:
        return printable(places.names[site], 26)
    if places.points is None:
        return f"Site {site}" if places.count > 1 else ""
    north, east = places.points[site, 0], (places.points[site, 1] + 180) % 360 - 180
    return f"{abs(north):.2f}° {'NS'[int(north < 0)]}, {abs(east):.2f}° {'EW'[int(east < 0)]}"


def _by_lead(sheet: Sheet, panel: Axes, product: Product, probability: np.ndarray) -> None:
    drawn = _drawn(product)
    for number, place in enumerate(drawn):
        style, unskilled = ordered_style(number, len(drawn)), product.brier_skill[place] <= 0
        panel.plot(product.leads, 100 * product.event_rate[place], color=style["color"], **_USUAL)
        panel.plot(product.leads, probability[place], **style)
        panel.plot(product.leads[unskilled], probability[place, unskilled], **style, **_NO_SKILL)
        sheet.key(quantile_label(product.quantiles[place]), **style)
    lead_axis(panel, product.leads)


def _by_threshold(
    sheet: Sheet, panel: Axes, product: Product, probability: np.ndarray, threshold: np.ndarray
) -> None:
    style, unskilled = ordered_style(0, 1), product.brier_skill[:, 0] <= 0
    panel.plot(threshold, 100 * product.event_rate[:, 0], color=GREY, marker="_", **_USUAL)
    panel.plot(threshold, probability, **style)
    panel.plot(threshold[unskilled], probability[unskilled], **style, **_NO_SKILL)
    sheet.key("At each quantile", **style)
    units = {"1": "standard deviations", "degC": "°C", "degF": "°F"}.get(product.units, product.units)
    panel.set_xlabel(f"Threshold ({printable(units)})" if units else "Threshold")
