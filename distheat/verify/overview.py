"""The few lines in which `Results` shows itself at a prompt or in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import Any

import pandas as pd

from distheat.core.digits import rounded, with_interval


def as_text(summary: dict[str, Any], tables: Iterable[str]) -> str:
    lines = [_title(summary), *_headline(summary).to_string(index=False).splitlines()]
    lines += [*_findings(summary), *(f"Warning: {one}" for one in summary.get("warnings", []))]
    lines.append(f"Tables: {', '.join(tables)}")
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)


def as_html(summary: dict[str, Any], tables: Iterable[str]) -> str:
    """All text is escaped, since names come from users' files. The classes keep MathJax off it too."""
    warnings = "".join(f"<li>{escape(str(one))}</li>" for one in summary.get("warnings", []))
    parts = [
        f"<p><strong>{escape(_title(summary))}</strong></p>",
        _headline(summary).to_html(index=False, border=0, escape=True),
        *(f"<p>{escape(str(sentence))}</p>" for sentence in _findings(summary)),
        f"<details open><summary>Warnings</summary><ul>{warnings}</ul></details>" if warnings else "",
        f"<p>Tables: {', '.join(f'<code>{escape(name)}</code>' for name in tables)}</p>",
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _findings(summary: dict[str, Any]) -> list[str]:
    """The verdict, and what the blend of methods gains at the quantile nearest to 0.9."""
    advice, sentences = summary.get("advice") or {}, list(summary.get("verdict", []))
    gains = {q: gain for q, gain in advice.get("skill_over_power", {}).items() if gain is not None}
    if gains and "weights" in advice:
        quantile = min(gains, key=lambda q: abs(float(q) - 0.9))
        gain = with_interval(gains[quantile], *(advice["skill_over_power_interval"][quantile] or ()))
        sentences.append(
            f"At q = {quantile}, over all leads, the Brier skill of {advice['method']} less the power mean's "
            f"is {gain}. The table `methods` judges every method's probabilities."
        )
    return sentences


def _title(summary: dict[str, Any]) -> str:
    about, lead = summary.get("about", {}), summary.get("tuning_lead")
    target = f" for {about['target']}" if about.get("target") else ""
    day = "" if lead is None else f", at day {lead:g}"
    simulated = " (simulated weather)" if about.get("simulated") else ""
    unbiased = ", with the bias removed" if summary.get("debiased") else ""
    return f"The power mean against the ensemble mean{target}{day}{unbiased}{simulated}"


def _headline(summary: dict[str, Any]) -> pd.DataFrame:
    """p_opt and the test period's relative improvement in AUC, for each quantile."""
    rows = []
    for quantile, p in summary.get("p_opt", {}).items():
        flag, ri, interval = (
            (summary.get(key) or {}).get(quantile) for key in ("p_flag", "test_ri", "test_ri_interval")
        )
        ri, low, high = rounded(ri, *(interval or ()))
        rows.append(
            (
                quantile,
                "undefined" if p is None else f"{p:.4g}" + (f" ({flag})" if flag else ""),
                ri or "undefined",
                f"{low} to {high}" if low and high else "none",
            )
        )
    return pd.DataFrame(rows, columns=["quantile", "p_opt", "test RI %", "95% interval"])
