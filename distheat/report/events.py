"""What the terminal and the page both say of the named events: their skill, and how their episodes went."""

import pandas as pd

from distheat.core.digits import is_number, with_interval, written
from distheat.report.opening import Opening
from distheat.verify.named import of_event
from distheat.verify.results import Results

EVENTS_QUESTION = "How well are the events of evaluate.events forecast?"


def events_opening(results: Results) -> Opening | None:
    """Each event in words, and a table of their skill. None if the study has no named event."""
    if not (events := results.summary.get("events")):
        return None
    rows = []
    for name, own in events.items():
        skill = of_event(results, name).tables["skill"]
        skill = skill[(skill["subset"] == "all") & (skill["method"] == own["advice"]["method"])]
        row = skill[skill["lead"].isna() | (skill["lead"] - (own["lead"] or 0)).abs().lt(1e-6)].iloc[0]
        ends = (
            f" ({_number(row['brier_skill_low'])} to {_number(row['brier_skill_high'])})"
            if is_number(row["brier_skill_low"])
            else ""
        )
        to, count = own["advice"]["skilful_to"], own["advice"]["skilful_leads"]
        skilful = "no" if not count else "yes" if len(own["leads"]) == 1 else f"to day {to:g}"
        rows.append(
            [
                name,
                "" if own["lead"] is None else f"{own['lead']:g}",
                f"{row['events']:,}",
                _number(row["brier_skill"]) + ends if row["events"] else "undefined",
                skilful if any(own["verified"]) else "unverified",
                "undefined"
                if own["p_opt"] is None
                else f"{own['p_opt']:.3g}" + ("*" if own["p_flag"] else ""),
                "undefined"
                if own["test_ri"] is None
                else with_interval(own["test_ri"], *own["test_ri_interval"] or ()),
            ]
        )
    return Opening(
        [
            f"{name}: {own['words']}.{_episodes(results.tables.get('episodes'), name)}"
            for name, own in events.items()
        ],
        "Each event in the test period, at the lead where its p is tuned",
        ["event", "day", "times", "Brier skill", "skilful", "p_opt", "test RI %"],
        rows,
        "Brier skill is that of the method best, over climatology. RI is the power mean's gain in AUC over "
        "the mean, and * marks a p that is poorly located, or is the first or last tried. skill.csv has "
        "every method and lead.",
    )


def _episodes(table: pd.DataFrame | None, name: str) -> str:
    if table is None or (rows := table[table["event"] == name]).empty:
        return ""
    counts, signalled = rows["outcome"].value_counts(), rows[rows["outcome"] == "signalled"]
    early = f", at a median of {signalled['first_signal'].median():g} days ahead" if len(signalled) else ""
    return (
        f" Episodes: {len(signalled):,} of {len(signalled) + counts.get('missed', 0):,} were "
        f"signalled{early}, and {counts.get('false alarm', 0):,} more never came."
    )


def _number(value: float) -> str:
    return written(value, ".2f") if is_number(value) else "undefined"
