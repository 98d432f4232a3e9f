"""What the definition of an event may refer to: the study's variables, and thresholds on them."""

from collections.abc import Callable
from dataclasses import dataclass

from distheat.cases.weather import Variable
from distheat.events.threshold import Threshold
from distheat.settings.events import parse_level


@dataclass(frozen=True)
class Terms:
    """The variables of a study, with what the enclosing definitions have chosen.

    Attributes:
        find: Gives the variable of a name, or the target for None. It raises UserError if there is none.
        variable: The user's `variable`, which takes the place of the one that a definition would use.
        normals: The user's file of normals.
    """

    find: Callable[[str | None], Variable]
    variable: str | None = None
    normals: str | None = None

    def at_least(self, level: str, variable: str | None = None) -> Threshold:
        """A day at or over a level such as "35 degC", of the `variable` or by default of the target."""
        return Threshold(self.find(self.variable or variable), parse_level(level), False, self.normals)

    def at_most(self, level: str, variable: str | None = None) -> Threshold:
        """A day at or under a level."""
        return Threshold(self.find(self.variable or variable), parse_level(level), True, self.normals)
