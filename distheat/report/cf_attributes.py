"""The global attributes that every NetCDF file of forecasts has."""

from datetime import UTC, datetime
from typing import Any

from distheat import __version__
from distheat.core.redaction import redact
from distheat.report.labels import SIMULATED_LABEL


def global_attributes(forecast: Any, title: str, command: str, comment: str = "") -> dict[str, Any]:
    """Of a network's `Forecast` or of a `Product` at sites, which `distheat COMMAND` made."""
    texts = {
        "Conventions": "CF-1.8",
        "title": f"{SIMULATED_LABEL}: {title}" if forecast.simulated else title,
        "source": f"distheat {__version__}, an ensemble of {forecast.members} members",
        "history": f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} distheat {command}",
        "method": forecast.method,
        "run": forecast.run,
        "input": forecast.source,
        "simulated": "true" if forecast.simulated else "false",
        "warnings": "\n".join(forecast.warnings),
        "comment": comment,
    }
    return {key: valid_text(redact(text)) for key, text in texts.items() if text}


def valid_text(name: str) -> str:
    """The name of a file, or a name from one, need not be valid Unicode."""
    return name.encode(errors="backslashreplace").decode()
