"""Probabilities as CSV, with a row for each start, lead, site and quantile."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from distheat.report.site_forecast.fields import Fields, Product
from distheat.verify.results import table_csv

_FIRST_COLUMNS, _ALWAYS = b"start,valid,", b",quantile,method,probability,threshold,units,"
_ROWS_AT_ONCE = 200_000


def write_table(path: Path, product: Product, pieces: Iterable[Fields]) -> None:
    """Of the test period, only the cases that were scored get a row."""
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        for number, rows in enumerate(rows for fields in pieces for rows in _rows(product, fields)):
            text = table_csv(rows)
            file.write(text.partition("\n")[2] if number else text)


def is_table(head: bytes) -> bool:
    """Whether a file that begins so is one of these tables."""
    return head.startswith(_FIRST_COLUMNS) and _ALWAYS in head.partition(b"\n")[0]


def _rows(product: Product, fields: Fields) -> Iterator[pd.DataFrame]:
    places, valid = product.places, product.valid(fields.starts)
    shape = np.moveaxis(fields.probability, 0, -1).shape
    for first in range(0, fields.probability.size, _ROWS_AT_ONCE):
        flat = np.arange(first, min(first + _ROWS_AT_ONCE, fields.probability.size))
        case = np.roll(np.unravel_index(flat, shape), 1, axis=0)
        if fields.event is not None:
            case = case[:, np.isfinite(fields.event[tuple(case)])]
        quantile, start, lead, site = at = tuple(case)
        columns = {
            "start": _words(fields.starts[start], product.iso) if product.lead_known else "",
            "valid": _words(valid[start, lead], product.iso),
        }
        if product.late:
            columns["date"] = _words(valid[start, lead], product.date)
        columns["lead"] = (
            product.leads[lead] if (product.leads % 1).any() else product.leads[lead].astype(int)
        )
        if places.names is not None:
            columns["station"] = _words(site, places.names.__getitem__)
        elif places.points is None and places.count > 1:
            columns["site"] = site
        if places.points is not None:
            columns |= {"latitude": places.points[site, 0], "longitude": places.points[site, 1]}
        columns |= {
            "quantile": np.array(product.quantiles)[quantile],
            "method": _words(0 * site, lambda _: product.method),
            "probability": fields.probability[at].astype(np.float32),
            "threshold": fields.threshold[at].astype(np.float32),
            "units": _words(0 * site, lambda _: product.units),
            "score": fields.score[at].astype(np.float32),
            "mean_anomaly": fields.mean_anomaly[start, lead, site].astype(np.float32),
        }
        if fields.event is None:
            columns["brier_skill"] = product.brier_skill[quantile, lead].astype(np.float32)
            columns["event_rate"] = product.event_rate[quantile, lead].astype(np.float32)
        else:
            columns["event"] = fields.event[at].astype(int)
            columns["weight"] = 1 if places.weights is None else places.weights[site]
        yield pd.DataFrame(columns | {"simulated": product.simulated})


def _words(numbers: np.ndarray, word: Callable[[int], str]) -> pd.Categorical:
    """A column of text, of which each distinct cell is made only once."""
    distinct, back = np.unique(numbers, return_inverse=True)
    return pd.Categorical([word(number) for number in distinct.tolist()]).take(back)
