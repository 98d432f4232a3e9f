"""The results of the named events among those of their study.

Each event is judged as a study with one quantile. Its rows join the tables that have a column `event`. The
tables that go by `quantile` keep their rows, and the events' lie in tables such as `event_auc`.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from distheat.events.named import AT_ZERO
from distheat.verify.encoding import FEWEST_EVENTS, plain
from distheat.verify.results import Results

_BY_EVENT = ("skill", "skill_map", "contingency", "reliability_by_method", "value_by_method")
_BY_QUANTILE = ("tuning", "sweep", "auc", "methods", "rivals", "blend")
_OF_THE_LAW = ["p_fit", "p_floor_fit", "p_joint_low", "p_joint_high"]  # which takes several quantiles
_SUMMARY = ("p_opt", "p_opt_interval", "p_flag", "test_ri", "test_ri_interval", "event_rate")
_KEY = str(AT_ZERO)


def of_events(each: Mapping[str, Results], words: Mapping[str, str]) -> Results:
    """The tables of all events together, and a summary with `events`, `event_methods` and `warnings`."""
    tables = {}
    for name in (*_BY_EVENT, *_BY_QUANTILE):
        parts = {event: own.tables[name] for event, own in each.items() if name in own.tables}
        if parts and name in _BY_EVENT:
            tables[name] = pd.concat(parts.values(), ignore_index=True)
        elif parts:
            rows = pd.concat([own.assign(quantile=event) for event, own in parts.items()], ignore_index=True)
            tables[f"event_{name}"] = rows.rename(columns={"quantile": "event"}).drop(
                columns=_OF_THE_LAW, errors="ignore"
            )
    events = {name: _summary(own, words[name]) for name, own in each.items()}
    methods = {name: about for own in each.values() for name, about in own.summary["methods"].items()}
    return Results(
        tables,
        {
            "events": events,
            "event_methods": methods,
            "warnings": [text for own in events.items() for text in _warnings(*own)],
        },
    )


def with_events(study: Results, events: Results, target: str) -> Results:
    """A study's results with those of its events and its variables, of which `target` is the first."""
    tables = dict(study.tables)
    for name, rows in events.tables.items():
        tables[name] = pd.concat([tables[name], rows], ignore_index=True) if name in tables else rows
    if "variables" in tables:  # where the study's own EMOS forecasts no value, that of the members does
        rows = tables["variables"]
        rows = rows[(rows["variable"] == target) & ~rows["method"].isin(tables["errors"]["method"])]
        tables["errors"] = pd.concat(
            [tables["errors"], rows.drop(columns=["variable", "units"]).assign(split="test")],
            ignore_index=True,
        )
    summary = study.summary | {"warnings": [*study.summary["warnings"], *events.summary["warnings"]]}
    return Results(
        tables,
        summary | {key: events.summary[key] for key in ("events", "event_methods") if events.summary[key]},
    )


def of_quantiles(results: Results) -> Results:
    """The results without the rows of the named events in the tables that they share."""
    if not (names := list(results.summary.get("events") or ())):
        return results
    shared = {
        name: rows[~rows["event"].isin(names)] for name, rows in results.tables.items() if name in _BY_EVENT
    }
    return Results(results.tables | shared, results.summary)


def of_event(results: Results, name: str) -> Results:
    """One event's part of the results, in the form of a study whose one quantile is `AT_ZERO`."""
    own, tables = results.summary["events"][name], {}
    for table, rows in results.tables.items():
        if table in _BY_EVENT:
            tables[table] = rows[rows["event"] == name]
        elif table.removeprefix("event_") in _BY_QUANTILE and table.startswith("event_"):
            rows = rows[rows["event"] == name].assign(event=AT_ZERO)
            tables[table.removeprefix("event_")] = rows.rename(columns={"event": "quantile"})
    advice = {key: value if key == "method" else {_KEY: value} for key, value in own["advice"].items()}
    summary = {key: {_KEY: own[key]} for key in _SUMMARY} | {
        "advice": advice,
        "tuning_lead": own["lead"],
        "methods": results.summary["event_methods"],
    }
    return Results(tables, results.summary | summary | {"event": name})


def _summary(results: Results, words: str) -> dict[str, Any]:
    summary, counts = results.summary, results.tables["events"]
    happened = {split: rows["events"].tolist() for split, rows in counts.groupby("split")}
    both = counts.assign(both=(counts["events"] > 0) & (counts["events"] < counts["cases"]))
    return {
        "words": words,
        "lead": summary["tuning_lead"],
        **{key: summary[key][_KEY] for key in _SUMMARY},
        "advice": {
            key: value if key == "method" else value[_KEY] for key, value in summary["advice"].items()
        },
        "leads": [plain(lead) for lead in counts["lead"][counts["split"] == "test"]],
        "happened": happened,
        "verified": both.groupby("lead", dropna=False)["both"].all().tolist(),
    }


def _warnings(name: str, summary: Mapping[str, Any]) -> Iterator[str]:
    most = {split: max(counts) for split, counts in summary["happened"].items()}
    if not most["validation"]:
        yield (
            f"The event {name!r} never happened in the validation period, so it is unverified: its "
            "probability is the share of the calibrated members that have it."
        )
    elif not most["test"]:
        yield f"The event {name!r} never happened in the test period, so it is unverified."
    elif not any(summary["verified"]):
        yield f"The event {name!r} always happened in validation or in the test, so it is unverified."
    elif most["test"] < FEWEST_EVENTS:
        yield f"The event {name!r} has {most['test']} test cases or fewer, so its skill is mostly chance."
