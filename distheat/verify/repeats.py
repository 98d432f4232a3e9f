"""Several trainings of one study: each one's numbers, and intervals that count the chance of training.

An interval of one training allows for the chance of the weather, which all trainings share, so their mean
is no surer on that count. Their own scatter comes on top. The two half-widths add in quadrature: the mean of
the trainings' own, and Student's for their standard deviation.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from distheat.events.event import event_key
from distheat.verify.bootstrap import LEVEL
from distheat.verify.encoding import plain
from distheat.verify.results import Results

_KEYS = ["measure", "event", "method", "lead"]
_NUMBERS = ["value", "low", "high"]
_FIT = ("slope", "intercept", "r2")
_LIMITS = {"fit_r2": (0, 1), "brier_skill": (-np.inf, 1)}
_ANY = (-np.inf, np.inf)
_UPHELD = ("supported", "consistent")


def with_repeats(each: Sequence[Results], seeds: Sequence[int]) -> Results:
    """The first training's results, with the tables `repeats` and `over_repeats`, and their summary."""
    parts = [rows.assign(seed=seed) for seed, own in zip(seeds, each, strict=True) for rows in _measures(own)]
    rows = pd.concat(parts, ignore_index=True).reindex(columns=["seed", *_KEYS, *_NUMBERS, "verdict"])
    rows = rows.astype(dict.fromkeys([*_NUMBERS, "lead"], float))
    first = each[0]
    limits = _LIMITS | {"p_opt": tuple(first.summary["floor_fit"][end] for end in ("floor", "ceiling"))}
    over = pd.DataFrame(
        dict(zip(_KEYS, key, strict=True)) | _combined(own, key[0] == "p_opt", limits.get(str(key[0]), _ANY))
        for key, own in rows.groupby(_KEYS, dropna=False, sort=False)
    ).reindex(
        columns=[
            *_KEYS,
            "trainings",
            *_NUMBERS,
            "single_low",
            "single_high",
            "deviation",
            "least",
            "most",
            "verdict",
        ]
    )
    summary = first.summary | {"repeats": {"seeds": list(seeds)} | _summary(first.summary, over, rows)}
    return Results(first.tables | {"repeats": rows, "over_repeats": over}, summary)


def over_trainings(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    """The mean of some trainings' values, each with its own interval, and two intervals around it.

    `low` to `high` is for the mean of all possible trainings, and `single_low` to `single_high` for any one
    more of them. An end is undefined if one of the trainings' is, or with a single training.
    """
    count, mean = len(values), values.mean()
    deviation = values.std(ddof=1) if count > 1 else np.nan
    training = stdtrit(count - 1, (1 + LEVEL) / 2) * deviation
    found = {"value": mean, "deviation": deviation}
    for prefix, share in (("", 1 / count), ("single_", 1 + 1 / count)):
        found[f"{prefix}low"] = mean - np.hypot(np.mean(values - low), training * share**0.5)
        found[f"{prefix}high"] = mean + np.hypot(np.mean(high - values), training * share**0.5)
    return found


def _measures(results: Results) -> Iterator[pd.DataFrame]:
    """One training's numbers, in the columns of `repeats.csv`. After `tune`, those are p_opt and the fit."""
    tables, fit = results.tables, results.summary["fit"]

    def rows(measure: str, table: pd.DataFrame, *numbers: str) -> pd.DataFrame:
        if "quantile" in table:
            table = table.assign(event=table["quantile"].map(event_key))
        own = table.reindex(columns=_KEYS).assign(measure=measure)
        return own.assign(**{name: table[column] for name, column in zip(_NUMBERS, numbers, strict=True)})

    for name in filter(tables.__contains__, ("tuning", "event_tuning")):
        yield rows("p_opt", tables[name], "p_opt", "p_low", "p_high")
    ends = [[f"fit_{name}", fit[name], *(fit[f"{name}_interval"] or (None, None))] for name in _FIT]
    yield pd.DataFrame(ends, columns=["measure", *_NUMBERS]).astype(dict.fromkeys(_NUMBERS, float))
    if "skill" not in tables:
        return
    for auc in (tables[name] for name in ("auc", "event_auc") if name in tables):
        yield rows(
            "ri", auc[(auc["split"] == "test") & (auc["method"] == "power")], "ri", "ri_low", "ri_high"
        )
    skill, errors, claims = tables["skill"], tables["errors"], tables["claims"]
    yield rows(
        "brier_skill", skill[skill["subset"] == "all"], "brier_skill", "brier_skill_low", "brier_skill_high"
    )
    errors = errors[(errors["split"] == "test") & (errors["method"] == "mean")]
    for name in ("rmse", "crps"):
        yield rows(name, errors, name, f"{name}_low", f"{name}_high")
    main = claims[claims["main"]].rename(columns={"claim": "measure", "measure": "unit", "estimate": "value"})
    yield main[["measure", *_NUMBERS, "verdict"]]


def _combined(rows: pd.DataFrame, is_power: bool = False, limits: Sequence[float] = _ANY) -> dict[str, Any]:
    """One row of `over_repeats.csv`. A power is averaged on a log scale, so its deviation is a factor.

    A number that some trainings lack gets no interval: the others are no fair sample.
    """
    numbers = rows[_NUMBERS].dropna(subset="value").to_numpy().T
    found: dict[str, Any] = {}
    if numbers.size:
        found = over_trainings(*(np.log(numbers) if is_power else numbers))
        found = {key: np.exp(value) if is_power else value for key, value in found.items()}
        for key in [key for key in found if key.endswith(("low", "high"))]:
            found[key] = (
                np.clip(found[key], limits[0], limits[1]) if numbers.shape[1] == len(rows) else np.nan
            )
        found |= {"least": numbers[0].min(), "most": numbers[0].max()}
    if rows["verdict"].notna().any():
        found["verdict"] = _verdict(found.get("low", np.nan), found.get("high", np.nan), rows)
    return found | {"trainings": numbers.shape[1]}


def _verdict(low: float, high: float, rows: pd.DataFrame) -> str:
    """The verdict on a claim over all trainings, from the interval of its measure and from their verdicts.

    Those count too, since they test what one number does not show: a law that does not fit, a fall within a
    rise, or a gain that is only climatology.
    """
    counts = rows["verdict"].value_counts()
    usual = str(counts.index[0]) if 2 * counts.iloc[0] > len(rows) else "unclear"
    otherwise = (rows["verdict"] == "contradicted") & ~(rows["high"] < 0)
    if high < 0 or 2 * otherwise.sum() > len(rows) or counts.get("contradicted", 0) == len(rows):
        return "contradicted"
    if usual in _UPHELD:
        return usual if low > 0 else "unclear"
    return usual if usual in ("mixed", "untested") else "unclear"


def _summary(first: dict[str, Any], over: pd.DataFrame, each: pd.DataFrame) -> dict[str, Any]:
    """The means at the tuning lead, in the form that the summary has for one training, and the claims."""
    summary: dict[str, Any] = {}

    def add(name: str, key: str, rows: pd.DataFrame) -> None:
        rows = rows[rows["lead"].isna() | (rows["lead"] == first["tuning_lead"])]
        count, value, *ends = (
            rows[["trainings", *_NUMBERS]].to_numpy()[0] if len(rows) else [0, *[np.nan] * 3]
        )
        summary.setdefault(f"{name}_trainings", {})[key] = int(count)
        summary.setdefault(name, {})[key] = plain(value)
        summary.setdefault(f"{name}_interval", {})[key] = plain(ends)

    advised = over["method"] == (first.get("advice") or {}).get("method")
    for quantile in first["p_opt"]:
        own = over["event"] == event_key(float(quantile))
        add("p_opt", quantile, over[own & (over["measure"] == "p_opt")])
        add("test_ri", quantile, over[own & (over["measure"] == "ri")])
        add("skill", quantile, over[own & advised & (over["measure"] == "brier_skill")])
    for name in _FIT:
        add("fit", name, over[over["measure"] == f"fit_{name}"])
    summary["claims"] = {
        row["measure"]: {
            "statement": first["claims"][row["measure"]]["statement"],
            "verdict": row["verdict"],
            "trainings": int(row["trainings"]),
            "verdicts": each["verdict"][each["measure"] == row["measure"]].tolist(),
            **{name: plain(row[name]) for name in _NUMBERS},
        }
        for row in over.dropna(subset="verdict").to_dict("records")
    }
    return summary
