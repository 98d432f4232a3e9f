"""Keeps the outputs of earlier releases at the addresses at which those releases stored them."""

from distheat.settings.model import LEADS
from distheat.settings.schema import Settings
from distheat.settings.verify import TuneSettings


def with_addressed_lead(settings: Settings) -> Settings:
    """The settings from which the addresses of `score` are made.

    Earlier releases put a lead that the network could have forecast in place of any other. The true lead is
    part of the address anyway, so the same stand-in loses nothing.
    """
    lead, last = settings.tune.lead, max(1, LEADS + 1 - settings.event.spell_days)
    if lead not in range(1, last + 1):
        lead = min(TuneSettings().lead, last)
    return settings.model_copy(update={"tune": settings.tune.model_copy(update={"lead": lead})})
