"""Whether members have as much fine detail as the truth: their spectrum and their roughness."""

import pandas as pd

from distheat.report.figures.selection import defined, distinct, matching
from distheat.report.figures.sheet import Sheet
from distheat.report.figures.style import ACCENT, INK, Style, lead_axis, log_axis, method_style
from distheat.report.labels import lead_label, method_label
from distheat.verify.results import Results

_TRUTH: Style = {"color": INK}
_MEMBERS: Style = {"color": ACCENT, "marker": "o", "markersize": 2}
_DEEPEST = 1e-3  # of the truth's least power: an ensemble mean with none must not flatten the other curves


def _tested(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows["split"] == "test"] if len(rows) else rows


def spectrum(results: Results) -> Sheet | None:
    """Degree 0, the global mean, has no place on a logarithmic axis and is left out."""
    rows = _tested(defined(results, "spectrum", "members", "truth", "mean"))
    if rows.empty or (rows := rows[(rows["degree"] > 0) & (rows["truth"] > 0)]).empty:
        return None
    leads, mean = distinct(rows["lead"]), method_style("mean") | {"marker": "", "linestyle": "--"}
    note = "Test period. Members below the truth are too smooth at that scale. Their mean should be below it"
    sheet = Sheet("Power of the anomalies at each scale", note, len(leads))
    curves = {
        "truth": ("Truth", _TRUTH),
        "members": ("Members", _MEMBERS),
        "mean": (method_label("mean"), mean),
    }
    powers = rows[list(curves)].to_numpy(float).clip(_DEEPEST * rows["truth"].min())
    for panel, lead in zip(sheet.panels, leads, strict=True):
        own = matching(rows, "lead", lead).sort_values("degree")
        for column, (label, style) in curves.items():
            panel.plot(own["degree"], own[column], **style)
            sheet.key(label, **style)
        log_axis(panel.xaxis, rows["degree"])
        log_axis(panel.yaxis, powers)
        panel.set(title=lead_label(lead).capitalize(), xlabel="Degree (larger is finer)")
    sheet.panels[0].set_ylabel("Variance in each degree")
    return sheet


def roughness(results: Results) -> Sheet | None:
    rows = _tested(defined(results, "roughness", "lead", "ratio"))
    if len(rows) < 2:
        return None
    note = (
        "Test period. Root mean square of the differences between neighbouring cells. Below 1 is too smooth"
    )
    sheet = Sheet("Roughness of the members against the truth's", note, height=1.9)
    panel, rows = sheet.panels[0], rows.sort_values("lead")
    panel.plot(rows["lead"], rows["ratio"], color=ACCENT, marker="o")
    panel.axhline(1, color=INK, linewidth=0.7)
    lead_axis(panel, rows["lead"])
    panel.set(ylabel="Members ÷ truth", ylim=(0, 1.1 * max(rows["ratio"].max(), 1)))
    return sheet
