"""`distheat forecast`."""

from typing import Annotated

import typer

from distheat.cli.closing import console


def forecast(
    run: Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished run.")],
    date: Annotated[str, typer.Option(metavar="DAY", help="The last of the four input days: 2015-08-31.")],
    out: Annotated[str, typer.Option(metavar="FILE.nc", help="The file to write. Maps go beside it.")],
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SRC", help="Path, glob or URL of the input days; may be repeated. Default: the run's."
        ),
    ] = None,
    network: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:Class",
            help="The code of a network that was trained by someone else, or elsewhere.",
        ),
    ] = None,
) -> None:
    """Write probabilities of extremes for the next 12 days, and maps of them."""
    from distheat.commands.forecast import issue_forecast
    from distheat.core.redaction import redact
    from distheat.core.storage import Folder
    from distheat.report.labels import SIMULATED_LABEL

    issued = issue_forecast(Folder(run), date, source or [], out, network)
    made = issued.forecast
    first, last = (made.calendar.iso(made.start + lead) for lead in made.leads[[0, -1]])
    lines = [f"{SIMULATED_LABEL}."] if made.simulated else []
    lines.append(f"Forecast of {made.event.tail} extremes of {made.target}, {first} to {last}.")
    lines += [f"Warning: {redact(warning)}" for warning in made.warnings]
    lines += [f"File: {issued.file}", *(f"Map:  {path}" for path in issued.maps)]
    console.print("\n".join(lines), soft_wrap=True)
