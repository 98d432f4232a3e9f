"""Keeps the outputs of earlier releases at the addresses at which those releases stored them."""

from contextlib import suppress

from distheat.core.errors import DistheatError
from distheat.core.storage import CHECKSUMS, DamagedFile, Folder
from distheat.settings.model import LEADS
from distheat.settings.schema import Settings
from distheat.settings.verify import TuneSettings

_CLAIM = "code.json"


def claimed_for(folder: Folder, fingerprints: list[str]) -> bool:
    """Whether an output that was addressed by the text of a user's code serves the code with `fingerprints`.

    Earlier releases recorded neither the code's data files nor its answers. So the first fingerprints that
    are seen with such an output are taken to be its own, and any others get a new address.
    """
    with suppress(DamagedFile):
        if folder.exists(_CLAIM):
            return folder.read_json(_CLAIM) == fingerprints
        if folder.names() and not folder.exists(CHECKSUMS):
            with suppress(DistheatError):  # the folder may be read only
                folder.write_json(_CLAIM, fingerprints)
            return True
    return False


def is_claimed(folder: Folder) -> bool:
    """Whether `claimed_for` has kept this output at an address that is made from the text of the code."""
    return folder.exists(_CLAIM)


def with_addressed_lead(settings: Settings) -> Settings:
    """The settings from which the addresses of `score` are made.

    Earlier releases put a lead that the network could have forecast in place of any other. The true lead is
    part of the address anyway, so the same stand-in loses nothing.
    """
    lead, last = settings.tune.lead, max(1, LEADS + 1 - settings.event.spell_days)
    if lead not in range(1, last + 1):
        lead = min(TuneSettings().lead, last)
    return settings.model_copy(update={"tune": settings.tune.model_copy(update={"lead": lead})})
