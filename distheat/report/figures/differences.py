"""The figure of `distheat compare`: each study less the first, by lead."""

import numpy as np
import pandas as pd

from distheat.report.figures.selection import distinct
from distheat.report.figures.sheet import Sheet, printable, zero_line
from distheat.report.figures.style import house_style, lead_axis, ordered_style
from distheat.verify.encoding import main_quantile

# Each metric's title, and the methods that are shown: the ensemble as it came, and the first of the others.
_METRICS = {
    "brier": ("Brier score", "power", ("best",)),
    "auc": ("AUC", "power", ("best",)),
    "crps": ("CRPS", "mean", ("emos_running", "emos")),
    "rmse": ("RMSE", "mean", ("emos_running", "emos")),
}


def main_rows(differences: pd.DataFrame) -> pd.DataFrame:
    """The rows of `differences.csv` for the raw and the postprocessed ensemble, at the usual quantile."""
    quantiles = [event[1:] for event in differences["event"].dropna().unique() if event]
    event = f"q{main_quantile(quantiles)}" if quantiles else ""
    parts = []
    for metric, (_, raw, others) in _METRICS.items():
        rows = differences[
            (differences["metric"] == metric) & differences["event"].fillna("").isin([event, ""])
        ]
        shown = [raw, *[name for name in others if name in set(rows["method"])][:1]]
        parts += [rows[rows["method"] == method] for method in shown]
    return pd.concat(parts)


def draw_differences(differences: pd.DataFrame, first: str, units: str, simulated: bool) -> dict[str, bytes]:
    """The content of the figure's files, by name."""
    with house_style():
        sheet = differences_by_lead(differences, first, units)
        sheet.finish(simulated)
        return {"differences.png": sheet.png(), "differences.pdf": sheet.pdf()}


def differences_by_lead(differences: pd.DataFrame, first: str, units: str) -> Sheet:
    """A panel for each metric, with a curve for each study before and after postprocessing."""
    rows, studies = main_rows(differences), list(differences["study"].unique())
    note = "Shared test cases, with 95% intervals. Below zero is better, except for AUC"
    sheet = Sheet(f"Each study less {printable(first)}", note, len(_METRICS), columns=2, height=1.8)
    leads = np.nan_to_num(distinct(rows["lead"]))
    step = 0.3 * np.diff(leads).min(initial=1) / len(studies)  # curves lie a little apart
    for panel, (metric, (title, raw, _)) in zip(sheet.panels, _METRICS.items(), strict=True):
        own = rows[rows["metric"] == metric]
        for (study, method), curve in own.groupby(["study", "method"], sort=False):
            place, is_raw = studies.index(study), method == raw
            style = ordered_style(place, len(studies) + 1)
            style |= {"linestyle": "--", "markerfacecolor": "white"} if is_raw else {"linestyle": "-"}
            at = curve["lead"].fillna(0) + step * (2 * place + (not is_raw) - len(studies) + 0.5) / 2
            panel.plot(at, curve["difference"], **style)
            panel.vlines(at, curve["low"], curve["high"], color=style["color"], linewidth=0.8)
            sheet.key(f"{printable(study)}, {'raw' if is_raw else 'postprocessed'}", **style)
        event = next((f", q = {name[1:]}" for name in own["event"].dropna() if name), "")
        unit = f" ({printable(units)})" if units and not event else ""
        panel.set_title(f"{title}{unit}{event}: {' and '.join(own['method'].unique()) or 'none'}")
        zero_line(panel)
        lead_axis(panel, leads)
        if len(leads) == 1:
            panel.set(xlim=(leads[0] - 0.5, leads[0] + 0.5), xticks=leads)
    return sheet
