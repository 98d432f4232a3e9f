"""Versions of everything that a run stores. A change of layout needs a new version and a migration."""

from distheat.core.errors import UserError

VERSIONS = {
    "run": 1,
    "cube": 1,
    "climate": 1,
    "linear": 1,
    "checkpoint": 1,
    "forecaster": 1,
    "ensemble": 1,
    "tuning": 1,
    "statistics": 3,
    "methods": 1,
    "calibration": 1,
    "postprocessor": 3,
    "results": 1,
    "forecast": 1,
    "search": 1,
    "code": 1,
    "region": 1,
    "reading": 2,
    "site_forecast": 1,
    "site_skill": 1,
    "events": 1,
    "memory": 1,
    "origin": 1,
}
# Earlier versions that are still read. Of old statistics, that is only the example for the figures.
_STILL_READ = {"statistics": (1, 2), "postprocessor": (1, 2), "reading": (1,)}

# Raise this when the tables that follow from the same stored statistics change. A finished folder that is run
# again then gets new tables from those statistics, with no training and no inference.
TABLES_REVISION = 5


def check_version(kind: str, found: object, where: str) -> None:
    """Refuse a stored `kind` whose version this release cannot read."""
    if found not in (VERSIONS[kind], *_STILL_READ.get(kind, ())):
        raise UserError(
            f"{where} holds {kind} format {found}, and this distheat reads format {VERSIONS[kind]}. "
            "If a later release wrote it, upgrade distheat."
        )
