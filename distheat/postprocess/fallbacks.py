"""Says where a simpler forecast stands in for a method and why, and which sites had little to learn from."""

from collections.abc import Iterator, Sequence

import numpy as np

from distheat.events.event import at_quantiles
from distheat.methods.method import Method
from distheat.postprocess.fitting import Fallback, Fits, SummaryFitting
from distheat.postprocess.frequency import CLIMATOLOGY
from distheat.postprocess.history import unknown_lead
from distheat.postprocess.study import Study
from distheat.postprocess.summary import LACKING, EnsembleSummary
from distheat.settings.samples import ERROR_WINDOW

EVENT_RATE = "event_rate"  # the label of the constant that stands in where no curve could be fitted
SHORT_CLIMATOLOGY = 3  # years
_MOST_LISTED = 6
_MOST_NAMED = 30  # sites
_LITTLE_HISTORY = 0.1  # the share of cases without one from which a study is warned


def fallbacks_of(fits: Fits, method: Method) -> list[Fallback]:
    """The fallbacks of a method, with those of the methods that it is made of, where it uses them."""
    fallbacks = list(_own(fits, method))
    for part, used in _parts(fits, method):
        for phrase, sentence, where in fallbacks_of(fits, part):
            fallbacks.append(Fallback(f"{part.name}: {phrase}", sentence, where & used))
    return [
        Fallback(phrase, sentence, np.broadcast_to(where, fits.study.shape))
        for phrase, sentence, where in fallbacks
        if where.any()
    ]


def uses_history(fits: Fits, method: Method) -> np.ndarray:
    """(leads,): whether the method's forecast depends on recent errors."""
    uses = np.full(len(fits.study.leads), fits.study.debias == "running" and method.kind != "baseline")
    if isinstance(method.fitting, SummaryFitting):
        uses |= method.fitting.own_history(fits.state(method))
    for part, used in _parts(fits, method):
        uses |= used.any(axis=1) & uses_history(fits, part)
    return uses


def baselines_used(fits: Fits, method: Method) -> list[str]:
    """The names of the baselines that the method is, or blends, and that a source of cases has to supply."""
    used = [method, *(part for part, where in _parts(fits, method) if where.any())]
    return [part.name for part in used if part.name in fits.study.layout.baselines]


def made_by(fits: Fits, method: Method, cases: EnsembleSummary) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the forecasts that serve a method's cases, its own first, and each case's among them."""
    if isinstance(method.fitting, SummaryFitting):
        stand_ins = list(method.fitting.stand_ins(cases, fits.state(method), fits))
    else:
        stand_ins = [(EVENT_RATE, fits.curves.is_constant(method.name).T[:, None, :, None])]
        if method.name in cases.columns:
            stand_ins.append((f"{method.name} without an observation", cases.columns[method.name] == LACKING))
    labels, index = [method.name], np.zeros((len(fits.study.quantiles), *cases.mean.shape), np.int16)

    def relabel(label: str, where: np.ndarray) -> None:
        if (where := where & np.isfinite(cases.mean)).any():
            labels.extend({label} - set(labels))
            np.copyto(index, labels.index(label), where=where)

    for label, where in stand_ins:
        relabel(label, where)
    needs_history = fits.study.debias == "running" and method.kind != "baseline"
    for place, label in enumerate(list(labels) if needs_history else ()):
        if label != EVENT_RATE:
            relabel(f"{label} without recent errors", (index == place) & cases.lacks_history)
    return tuple(labels), index


def study_notes(fits: Fits, no_history: np.ndarray, cases: np.ndarray) -> list[str]:
    """Warnings for a study. `no_history` and `cases` count the test's cases at each lead."""
    study, notes = fits.study, []
    # What holds for the first method that has a curve holds for all such.
    for method in (study.methods[0], *(fitted.method for fitted in fits.on_summaries())):
        notes += _sentences(study, list(_own(fits, method)), cases > 0)
        lacking, needing = (counts[uses_history(fits, method)].sum() for counts in (no_history, cases))
        if lacking > _LITTLE_HISTORY * needing and not method.fitting:
            notes.append(_without_history(study, "the removal of bias", lacking, needing, "test cases"))
        elif lacking > _LITTLE_HISTORY * needing and _reads_history(fits, method):
            notes.append(_without_history(study, method.name, lacking, needing, "test cases"))
    return list(dict.fromkeys(notes))


def forecast_notes(fits: Fits, method: Method, cases: EnsembleSummary) -> tuple[str, ...]:
    """Warnings for one method's forecast of some cases."""
    present = np.isfinite(cases.mean)
    notes = _sentences(fits.study, fallbacks_of(fits, method), present.any(axis=(0, 2)))
    needing = present & uses_history(fits, method)[:, None]
    if lacking := int(np.count_nonzero(needing & cases.lacks_history)):
        notes.append(_without_history(fits.study, method.name, lacking, int(needing.sum()), "cases"))
    columns = (cases.columns[name][0] for name in baselines_used(fits, method) if name in cases.columns)
    if lacking := max((int(np.count_nonzero(present & (own == LACKING))) for own in columns), default=0):
        instead = "does without persistence" if method.fitting else "forecasts a normal day"
        notes.append(
            f"In {lacking:,} of {int(present.sum()):,} cases the last observation before the start is "
            f"missing, so {method.name} {instead} there."
        )
    return tuple(notes)


def _reads_history(fits: Fits, method: Method) -> bool:
    fitting = method.fitting
    return isinstance(fitting, SummaryFitting) and bool(np.any(fitting.own_history(fits.state(method))))


def _parts(fits: Fits, method: Method) -> Iterator[tuple[Method, np.ndarray]]:
    """The methods that a blend holds, or that a regression falls back on, and where."""
    if isinstance(method.fitting, SummaryFitting):
        weights = method.fitting.weights(fits.state(method), fits)
        yield from ((part, weights[part.name] > 0) for part in fits.study.built_in(list(weights)))


def _own(fits: Fits, method: Method) -> Iterator[Fallback]:
    if isinstance(method.fitting, SummaryFitting):
        yield from method.fitting.fallbacks(method.name, fits.state(method), fits)
    else:
        text = (
            "{where}, validation has only events or none, so a method that is calibrated on them gives every "
            "case the same probability. EMOS needs no events."
        )
        yield Fallback("one class in validation: constant", text, fits.curves.is_constant(method.name))


def _without_history(study: Study, name: str, lacking: int, cases: int, kind: str) -> str:
    if np.isnan(study.layout.leads[0]):
        return unknown_lead(f"{name} does without recent errors")
    return (
        f"In {lacking:,} of {cases:,} {kind}, the site has too few forecasts with observations in the "
        f"{ERROR_WINDOW} days before the start, so {name} does without recent errors there."
    )


def _sentences(study: Study, fallbacks: list[Fallback], leads: np.ndarray) -> list[str]:
    """A sentence for each fallback that holds at any of the leads that are marked."""
    merged: dict[str, np.ndarray] = {}
    for _, sentence, where in fallbacks:
        merged[sentence] = merged.get(sentence, np.zeros(study.shape, bool)) | where & leads[:, None]
    return [text.format(where=_place(study, where, leads)) for text, where in merged.items() if where.any()]


def _place(study: Study, where: np.ndarray, among: np.ndarray) -> str:
    """Some leads and quantiles in words, such as "At days 1, 2, at q = 0.98"."""
    days, quantiles = np.array(study.leads)[where.any(axis=1)], np.array(study.quantiles)[where.any(axis=0)]
    if len(days) == np.count_nonzero(among) > 1 or np.isnan(days[0]):
        leads = "every lead"
    elif len(days) > _MOST_LISTED:
        leads = f"{len(days)} leads from day {days[0]:g} to day {days[-1]:g}"
    else:
        leads = f"{'days' if len(days) > 1 else 'day'} {', '.join(f'{day:g}' for day in days)}"
    if where[where.any(axis=1)].all():
        return f"At {leads}"
    some = "one or more of " if where.sum() < len(days) * len(quantiles) else ""
    return f"At {leads}, at {some}{at_quantiles(quantiles)}"


def site_notes(fits: Fits, present: np.ndarray, names: Sequence[str] | None) -> list[str]:
    """Warnings that name those of the `present` sites (a mask) that have no validation, or a short record."""
    years, notes = fits.state(CLIMATOLOGY).get("years"), []
    if fits.site_cases is not None and (new := present & (fits.site_cases == 0)).any():
        notes.append(
            f"The validation period has no case at {_sites(new, names)}. Their probabilities rest on what "
            "was fitted elsewhere, with no correction for their own bias."
        )
    if years is not None and (short := present & (years < SHORT_CLIMATOLOGY - 0.5)).any():
        notes.append(
            f"The climatology rests on fewer than {SHORT_CLIMATOLOGY} years of observations at "
            f"{_sites(short, names)}, so it may be far from the true climate there."
        )
    return notes


def _sites(chosen: np.ndarray, names: Sequence[str] | None) -> str:
    """The sites that a mask picks, by name as far as there is room."""
    places = np.flatnonzero(chosen)
    if names is None:
        return "this site" if len(chosen) == 1 else f"{len(places):,} of the {len(chosen):,} sites"
    others = f" and {len(places) - _MOST_NAMED:,} more" if len(places) > _MOST_NAMED else ""
    return ", ".join(repr(str(names[place])) for place in places[:_MOST_NAMED]) + others
