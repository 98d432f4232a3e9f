"""Other models' forecasts, as daily values of the target on the run's domain, at our starts and leads."""

from typing import TYPE_CHECKING

from distheat.core.calendars import Calendar
from distheat.core.storage import fingerprint
from distheat.grids.domain import Domain
from distheat.readers import REVISION
from distheat.readers.files.identity import Identify, sources_identity
from distheat.settings.data import DataSettings
from distheat.settings.verify import Reference

if TYPE_CHECKING:
    from distheat.readers.forecasts.reference.daily import ReferenceForecast

_ALIGNMENT = 2  # raise it when the same files give other daily values, so that they are scored again


def reference_identity(reference: Reference, identify: Identify = sources_identity) -> str:
    """Changes when the files do, or the way in which they are read. Does not import xarray."""
    files = identify(reference.source, reference.anonymous)
    return fingerprint(files, reference.changed("source", "anonymous"), REVISION, _ALIGNMENT)


def open_reference(
    name: str, reference: Reference, data: DataSettings, calendar: Calendar, domain: Domain
) -> "ReferenceForecast":
    """Reads metadata only. `calendar` and `domain` are the archive's."""
    from distheat.readers.forecasts.reference.daily import ReferenceForecast

    return ReferenceForecast(name, reference, data, calendar, domain)
