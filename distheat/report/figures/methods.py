"""The skill of each method's calibrated probabilities."""

from distheat.report.figures.axes import lead_axis, quantile_axis
from distheat.report.figures.selection import (
    defined,
    distinct,
    legend_labels,
    matching,
    methods,
    panel_quantiles,
)
from distheat.report.figures.sheet import Sheet, zero_line
from distheat.report.figures.style import method_style
from distheat.report.labels import at_lead, described, lookup, quantile_label
from distheat.verify.results import Results


def skill_by_method(results: Results) -> Sheet | None:
    """The fitted methods and a user's own, beside the paper's pair: by lead, or at one lead by quantile."""
    rows = defined(results, "methods", "brier_skill")
    if rows.empty:
        return None
    leads, quantiles = distinct(rows["lead"]), distinct(rows["quantile"])
    if len(leads) == len(quantiles) == 1:
        return None
    kinds, labels = {name: one["kind"] for name, one in described(results).items()}, legend_labels(results)
    advised, by_lead = lookup(results.summary, "advice", "method"), len(leads) > 1
    names = [
        name
        for name in methods(results, rows["method"])
        if name in ("power", "mean") or kinds[name] in ("fitted", "user")
    ]
    note = at_lead("Test period", None if by_lead else leads[0])
    if rows["brier_skill_low"].notna().any():
        note += f". Shading is the 95% interval of the {labels[advised].lower()}"
    shown, axis = (panel_quantiles(rows), "lead") if by_lead else (quantiles[:1], "quantile")
    sheet = Sheet("Skill of each method's probabilities", note, len(shown), height=2.3)
    for panel, quantile in zip(sheet.panels, shown, strict=True):
        own = matching(rows, "quantile", quantile) if by_lead else rows
        for name in names:
            curve = own[own["method"] == name].set_index(axis).reindex(leads if by_lead else quantiles)
            style = method_style(name, results)
            panel.plot(curve.index, curve["brier_skill"], **style)
            sheet.key(labels[name], **style)
            if name == advised:
                ends = curve["brier_skill_low"], curve["brier_skill_high"]
                panel.fill_between(curve.index, *ends, color=style["color"], alpha=0.12, lw=0)
        zero_line(panel)
        if by_lead:
            lead_axis(panel, leads)
            panel.set_title(quantile_label(quantile))
        else:
            quantile_axis(panel, quantiles)
    sheet.panels[0].set_ylabel("Brier skill")
    return sheet
