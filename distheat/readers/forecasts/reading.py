"""The names that files give to things, and what a user may say where they are not enough."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from distheat.core.errors import UserError, did_you_mean
from distheat.readers.conventions.units import SECOND, conversion

# Spelled as `plain` leaves them. A "time" may be a start or a valid time.
_USUAL = {
    "forecast": "forecast forecasts fcst fc ensemble prediction predictions",
    "obs": "obs observation observations observed truth",
    "start": "start starttime startdate init inittime initdate initialtime initializationtime "
    "initialisationtime forecastreferencetime reftime referencetime basetime basedate issued issuetime "
    "issuedate",
    "valid": "valid validtime validdate validitytime validitydate verificationtime verificationdate "
    "verifyingtime verifyingdate targettime targetdate",
    "time": "time date datetime timestamp datum",
    "lead": "lead leadtime predictiontimedelta step forecastperiod forecaststep horizon",
    "member": "member members number realization realisation sample ensemblemember memberid ensmember ens "
    "ensemble",
    "station": "station stationid stationname stations site siteid sitename sites location locationid "
    "city wmoid stid",
    "latitude": "latitude lat lats",
    "longitude": "longitude lon lons long lng",
    "temperature": "2mtemperature t2m 2t tas temperature airtemperature temp",
    "single": "hres ctrl control deterministic",
    "land": "landseamask lsm",
}
NAMED = ("forecast", "obs", "start", "valid", "lead", "member", "station", "latitude", "longitude")
_UNIT_CHOICES = {
    "forecast": (),
    "obs": (),
    "lead": (),
    "time": ("day",),
    "date": ("day-first", "month-first"),
}


@dataclass(frozen=True, eq=False)
class Reading:
    """How to read a set of files."""

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    select: Mapping[str, float | str] = field(default_factory=dict)
    anonymous: bool = False
    lead: int | None = None  # days; for files that state none
    section: str = "data"  # of the settings that hold `names` and `units`

    def __post_init__(self) -> None:
        for kind, given, known in (("names", self.names, NAMED), ("units", self.units, _UNIT_CHOICES)):
            for role in given:
                if role not in known:
                    raise UserError(
                        f"{self.section}.{kind}.{role} means nothing to `score`, which takes "
                        f"{', '.join(known)}.{did_you_mean(role, known)}"
                    )
        for role, value in self.units.items():
            if _UNIT_CHOICES[role] and value not in _UNIT_CHOICES[role]:
                choices = " or ".join(_UNIT_CHOICES[role])
                raise UserError(f"{self.section}.units.{role} can be {choices}, but not {value!r}.")
        if "start" in self.names and self.names["start"] == self.names.get("valid"):
            raise UserError(f"{self.names['start']!r} cannot be both the start and the valid time.")

    def find(self, role: str, present: Iterable[str]) -> list[str]:
        """Those of `present` that have the role: the one the user named, else the usual ones, best first."""
        present = list(present)
        if role in self.names and (named := spelled(self.names[role], present)):
            return named
        taken = {plain(name) for other, name in self.names.items() if other != role}
        if role in ("forecast", "obs", "temperature"):  # the two files may use one name
            taken = set()
        free = [name for name in present if plain(name) not in taken]
        if role == "lead":
            return [name for name in free if plain(name) in _USUAL[role].split() or lead_units(name)]
        return [name for usual in _USUAL[role].split() for name in free if plain(name) == usual]

    def remedy(self, role: str, value: str = "NAME") -> str:
        return f"{self.section}.names.{role}={value}"


def spelled(wanted: str, present: list[str]) -> list[str]:
    """The name as spelled, else those that differ from it only in case and punctuation."""
    return [wanted] if wanted in present else [name for name in present if plain(name) == plain(wanted)]


def plain(name: str) -> str:
    """A name in lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def lead_units(name: str) -> str:
    """The unit in a name such as `lead_hours`; empty if it has none."""
    match = re.fullmatch(r"(?:leadtime|lead|forecastperiod|forecast|step|horizon)(?:in)?(\w+)", plain(name))
    is_plural = plain(name) in ("leads", "leadtimes", "steps", "forecasts", "horizons")
    return match[1] if match and not is_plural and conversion(match[1], SECOND) else ""


def listing(names: Iterable[object], most: int = 6) -> str:
    """A few names, quoted, for a message."""
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most:,} more" if len(quoted) > most else "")
