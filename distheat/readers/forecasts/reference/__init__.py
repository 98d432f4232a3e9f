"""Other models' forecasts, as daily values of the target on the cube, at our starts and leads."""

from typing import TYPE_CHECKING

from distheat.core.calendars import Calendar
from distheat.core.storage import fingerprint
from distheat.readers.files.locations import sources_identity
from distheat.settings.data import DataSettings
from distheat.settings.verify import Reference

if TYPE_CHECKING:
    from distheat.readers.forecasts.reference.daily import ReferenceForecast


def reference_identity(reference: Reference) -> str:
    """Changes when the files do, or the way in which they are read. Does not import xarray."""
    files = sources_identity(reference.source, reference.anonymous)
    return fingerprint(files, reference.changed("source", "anonymous"))


def open_reference(
    name: str, reference: Reference, data: DataSettings, calendar: Calendar
) -> "ReferenceForecast":
    """Reads metadata only. `calendar` is the archive's."""
    from distheat.readers.forecasts.reference.daily import ReferenceForecast
    from distheat.readers.forecasts.reference.survey import Survey

    found = Survey(f"evaluate.references.{name}", reference, data, calendar).parts()
    return ReferenceForecast(name, found, data, calendar, reference.anonymous)
