"""The start and the lead, in seconds, of each field of a forecast."""

import numpy as np
import xarray as xr

from distheat.core.calendars import Calendar
from distheat.core.errors import UserError
from distheat.readers.archive.survey import ends_period
from distheat.readers.conventions.coordinates import attribute, find_coordinate, match_name
from distheat.readers.conventions.times import DAY, day_numbers, time_bounds
from distheat.readers.conventions.units import SECOND, conversion
from distheat.settings.verify import Reference

_STARTS = ("forecast_reference_time", "init_time", "initial_time", "init", "start_time", "start", "reftime")
_WEATHERBENCH_LEAD = "prediction_timedelta"


class Times:
    """Any two of start, lead and valid time will do. `what` and `key` are for messages."""

    def __init__(
        self, variable: xr.DataArray, reference: Reference, calendar: Calendar, what: str, key: str
    ) -> None:
        self.variable, self.reference, self.calendar = variable, reference, calendar
        self.what, self.key = what, key
        self.notes: list[str] = []
        lead = find_coordinate(variable, "lead", reference.names)
        self.lead = variable[lead] if lead in variable.coords else None
        self.start, self.valid = (variable[name] if name else None for name in self._names())

    def read(self, dataset: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
        """Starts and leads on the same dimensions. A value for a period gets a lead within that period."""
        starts, leads = self._stamped()
        bounds = None if self.lead is None else dataset.variables.get(attribute(self.lead, "bounds"))
        if attribute(self.variable, "GRIB_stepType") == "accum":
            raise UserError(f"{self.what} is summed from the forecast's start. Give values for each step.")
        if bounds is not None and bounds.size == 2 * leads.size:
            leads = self._durations(bounds).mean([dim for dim in bounds.dims if dim not in leads.dims])
        elif self.valid is not None and (periods := time_bounds(dataset, self.valid)) is not None:
            leads = xr.Variable(self.valid.dims, periods.mean(axis=-1) * DAY) - starts
        elif ends_period(str(self.variable.name), self.variable):
            leads = leads - 60
            self.notes.append("Each value stands for the period that ends at its lead.")
        sizes = dict(starts.sizes) | dict(leads.sizes)
        return starts.set_dims(sizes), leads.set_dims(sizes)

    def _stamped(self) -> tuple[xr.Variable, xr.Variable]:
        starts, valid = (None if time is None else self._seconds(time) for time in (self.start, self.valid))
        leads = None if self.lead is None else self._durations(self.lead.variable)
        if starts is not None and leads is not None:
            if valid is not None and (abs(starts + leads - valid) > 60).any():
                raise UserError(
                    f"The starts and leads of {self.what} do not add up to its valid times. "
                    f"Check {self.key}.names.time and {self.key}.units.lead."
                )
            return starts, leads
        if starts is not None and valid is not None:
            return starts, valid - starts
        if leads is not None and valid is not None:
            return valid - leads, leads
        raise UserError(
            f"{self.what} needs a start time and a lead, but its coordinates are "
            f"{', '.join(map(str, self.variable.coords))}. "
            f"Name the two in {self.key}.names.time and {self.key}.names.lead."
        )

    def _names(self) -> tuple[str | None, str | None]:
        """The coordinates of the start and of the valid time. `time` is whichever no other one is."""
        names, variable = self.reference.names, self.variable
        present = [str(name) for name in variable.coords]
        marked = [name for name in present if attribute(variable[name], "standard_name") == _STARTS[0]]
        start = next(iter(marked + [name for name in present if name.lower() in _STARTS]), None)
        start = match_name(names["time"], present) if "time" in names else start
        valid = match_name(names.get("valid_time", "valid_time"), present)
        time = match_name("time", present)
        if time is None or time in (start, valid) or variable[time].dtype.kind not in "MO":
            return start, valid
        if start or valid:
            return start or time, valid or time
        said = [attribute(variable[time], name).lower() for name in ("standard_name", "long_name", "comment")]
        is_weatherbench = self.lead is not None and self.lead.name == _WEATHERBENCH_LEAD
        if self.lead is not None and not is_weatherbench and (said[0] == "time" or "valid" in " ".join(said)):
            raise UserError(
                f"The coordinate {time!r} of {self.what} could be the start or the valid time. "
                f"Set {self.key}.names.time to it if it is the start, else {self.key}.names.valid_time."
            )
        return time, None

    def _seconds(self, time: xr.DataArray) -> xr.Variable:
        try:
            days, calendar = day_numbers(time.values)
        except UserError as error:
            raise UserError(f"{self.what}: {error}") from error
        if calendar != self.calendar:
            raise UserError(
                f"{self.what} has the {calendar.name} calendar and the data has {self.calendar.name}, "
                "so their days cannot be matched. Give forecasts of the same weather."
            )
        return xr.Variable(time.dims, days * DAY)

    def _durations(self, leads: xr.Variable) -> xr.Variable:
        values = leads.values
        if values.dtype.kind == "m":
            return xr.Variable(leads.dims, values / np.timedelta64(1, "s"))
        return xr.Variable(leads.dims, values.astype(np.float64) * self._lead_unit())

    def _lead_unit(self) -> float:
        lead = self.lead
        assert lead is not None
        units = self.reference.units.get("lead") or attribute(lead, "units")
        if way := conversion(units, SECOND):
            return way[0]
        is_weatherbench = lead.name == _WEATHERBENCH_LEAD and lead.size >= 4
        if not units and is_weatherbench and set(np.diff(lead.values)) in ({6}, {12}):
            self.notes.append(f"{lead.name} has no units, and is taken to be in hours.")
            return 3600
        raise UserError(
            f"The lead {lead.name!r} of {self.what} has no units of time. "
            f"Set {self.key}.units.lead to hours or days."
        )
