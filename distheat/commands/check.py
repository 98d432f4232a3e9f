"""Says what a source holds and how a run would read it. Starts nothing and writes no run folder."""

from collections.abc import Iterator

import numpy as np

from distheat.core.errors import UserError
from distheat.core.redaction import redact
from distheat.readers.archive.archive import Archive
from distheat.readers.archive.description import contents, method, shortness
from distheat.readers.archive.notes import dated
from distheat.readers.archive.problems import review
from distheat.readers.archive.requirements import Unusable, check_splits
from distheat.readers.archive.survey import survey
from distheat.settings.samples import needed_days, sample_starts
from distheat.settings.schema import Settings
from distheat.stages.sizes import estimate, refuse_absurd, size_text

Line = tuple[str, str]
SAMPLED_BYTES = 1 << 30  # of a larger local source, only pieces spread over the period are read


def findings(settings: Settings) -> Iterator[Line]:
    """Labelled lines, each as soon as it is known. Raises UserError after them if a run would fail."""
    data = settings.data
    yield "Source", redact(", ".join(data.source))
    found = survey(data)
    yield from contents(found, data)
    try:
        archive = Archive(found, data)
    except Unusable as error:
        if short := shortness(found, data):
            raise Unusable([short, *error.reasons]) from error
        raise
    yield from method(archive)
    if archive.simulated:
        yield "Note", "This weather is simulated, and every result will say so."
    yield from (("Note", note) for note in archive.notes)

    days = needed_days(archive.days, archive.calendar, settings.splits)
    try:
        archive.check_splits(settings.splits)
    except UserError:  # the values matter whichever splits are chosen next
        refuse_absurd(settings, archive)
        yield from _values(archive, settings, archive.days)
        raise
    yield from _sizes(archive, settings)
    refuse_absurd(settings, archive)
    yield from _values(archive, settings, days)
    yield from _references(archive, settings)


def _sizes(archive: Archive, settings: Settings) -> Iterator[Line]:
    sizes = estimate(settings, archive)
    for split, period in settings.splits:
        yield "Samples", f"{split}: {sizes.samples[split]:,} ({period})"
    if archive.is_remote:
        yield "Download", f"{size_text(sizes.download)} of the source, before compression"
    else:
        yield "Download", "nothing of the source"
    parts = ", ".join(f"{name} {size_text(size)}" for name, size in sizes.disk.items())
    yield "Disk", f"about {size_text(sum(sizes.disk.values()))} ({parts})"
    parts = ", ".join(f"{stage} {size_text(size)}" for stage, size in sizes.memory.items())
    yield "Memory", f"about {size_text(max(sizes.memory.values()))} for each worker ({parts})"


def _values(archive: Archive, settings: Settings, days: np.ndarray) -> Iterator[Line]:
    if archive.is_remote:
        yield "Values", "not downloaded now; prepare examines them all"
        return
    archive.land_mask()
    pieces = archive.pieces(days)
    count = max(1, SAMPLED_BYTES // (archive.day_bytes * max(map(len, pieces))))
    chosen = [pieces[round(place)] for place in np.linspace(0, len(pieces) - 1, min(count, len(pieces)))]
    facts = [archive.read(piece).facts for piece in chosen]
    read = np.concatenate(chosen)
    rest = "" if len(read) == len(days) else "; prepare examines the rest"
    yield "Values", f"examined on {dated(read, archive.calendar)}{rest}"
    usable, warnings = review(
        archive, read, {key: np.concatenate([f[key] for f in facts]) for key in facts[0]}
    )
    yield from (("Warning", warning) for warning in warnings)
    if not usable.all():
        kept = np.setdiff1d(archive.days, read[~usable])
        check_splits(kept, archive.calendar, settings.splits)
        counts = (
            f"{split} {len(sample_starts(kept, archive.calendar, settings.splits, split)):,}"
            for split, _ in settings.splits
        )
        yield "Samples", f"without those days: {', '.join(counts)}"


def _references(archive: Archive, settings: Settings) -> Iterator[Line]:
    if not settings.evaluate.references:
        return
    from distheat.readers.forecasts.reference import open_reference

    starts = sample_starts(archive.days, archive.calendar, settings.splits, "test")
    for name, reference in settings.evaluate.references.items():
        forecast = open_reference(name, reference, settings.data, archive.calendar)
        covered = np.intersect1d(starts, forecast.starts)
        if not covered.size:
            raise UserError(
                f"The reference {name!r} does not overlap splits.test ({settings.splits.test}): it starts on "
                f"{dated(forecast.starts, archive.calendar)}. Change the split, or remove the reference."
            )
        yield "Reference", f"{name}: covers {len(covered):,} of the {len(starts):,} test samples"
        yield from (("Note", note) for note in forecast.notes)
