"""The gain against the lead, at single leads and pooled over ranges of them."""

from distheat.report.figures.axes import RI_LABEL, lead_axis
from distheat.report.figures.selection import defined, matching, panel_quantiles
from distheat.report.figures.sheet import Sheet, zero_line
from distheat.report.figures.style import ACCENT, INK, Style
from distheat.report.labels import quantile_label
from distheat.verify.results import Results

_EACH: Style = {"color": ACCENT, "marker": "o"}
_POOLED: Style = {"color": INK, "linewidth": 1.2}


def ri_by_lead(results: Results) -> Sheet | None:
    """Ranges that overlap a shorter one, as all leads together do, are left to `pooled.csv`."""
    rows = defined(results, "auc", "lead", "ri")
    if (
        rows.empty
        or (rows := rows[(rows["split"] == "test") & (rows["method"] == "power")])["lead"].nunique() < 2
    ):
        return None
    quantiles, pooled = panel_quantiles(rows), defined(results, "pooled", "ri")
    bars = (
        "Shading and bars are 95% intervals" if rows["ri_low"].notna().any() else "No interval could be given"
    )
    sheet = Sheet(
        "The gain against the lead", f"Test period, with one p for all leads. {bars}", len(quantiles)
    )
    sheet.key("At each lead", **_EACH)
    for panel, quantile in zip(sheet.panels, quantiles, strict=True):
        curve = matching(rows, "quantile", quantile).sort_values("lead")
        panel.fill_between(curve["lead"], curve["ri_low"], curve["ri_high"], color=ACCENT, alpha=0.18, lw=0)
        panel.plot(curve["lead"], curve["ri"], **_EACH)
        drawn: list[tuple[float, float]] = []
        parts = matching(pooled[pooled["rival"] == "mean"], "quantile", quantile) if len(pooled) else pooled
        for part in sorted(parts.itertuples(), key=lambda part: part.last_lead - part.first_lead):
            if all(part.last_lead < first or part.first_lead > last for first, last in drawn):
                drawn.append((part.first_lead, part.last_lead))
                panel.plot(drawn[-1], [part.ri] * 2, **_POOLED)
                panel.vlines(sum(drawn[-1]) / 2, part.ri_low, part.ri_high, **_POOLED)
                sheet.key("Pooled over a range of leads", **_POOLED)
        zero_line(panel)
        lead_axis(panel, rows["lead"])
        panel.set_title(quantile_label(quantile))
    sheet.panels[0].set_ylabel(RI_LABEL)
    return sheet
