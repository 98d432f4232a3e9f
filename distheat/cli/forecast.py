"""`distheat forecast` and `distheat export`."""

from collections.abc import Iterable
from typing import Annotated

import typer

from distheat.cli.closing import console

Run = Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished `run` or `score`.")]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]...",
        help="For a folder of `score`: how to read the files, such as data.units.forecast=K.",
        show_default=False,
    ),
]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="Such as emos. Default: best for a folder of `score`, power for `run`."
    ),
]
Network = Annotated[
    str | None,
    typer.Option(
        metavar="FILE.py:Class", help="The code of a network that was trained by someone else, or elsewhere."
    ),
]


def forecast(
    run: Run,
    date: Annotated[
        str,
        typer.Option(
            metavar="DAY",
            help="The ensemble's start, such as 2020-07-01 or 2020-07-01T12; or a run's last input day.",
        ),
    ],
    out: Annotated[
        str, typer.Option(metavar="FILE", help="The file to write, .nc or .csv. Pictures go beside it.")
    ],
    overrides: Overrides = None,
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SRC",
            help="Path, glob or URL of the ensemble, or of a run's input days; may be repeated. "
            "Default: the folder's own.",
        ),
    ] = None,
    obs: Annotated[
        str | None,
        typer.Option("--obs", metavar="OBS", help="Recent observations, for methods that use recent errors."),
    ] = None,
    method: Method = None,
    network: Network = None,
) -> None:
    """Write probabilities of extremes for a new forecast, and pictures of them."""
    from distheat.commands.applying import Inputs
    from distheat.commands.forecast import issue_forecast
    from distheat.core.storage import Folder

    issued = issue_forecast(
        Folder(run), date, out, method, Inputs(source or (), obs, overrides or (), network)
    )
    made = issued.product
    valid = made.valid(issued.fields.starts)[0]
    days = " to ".join(dict.fromkeys(map(made.date, valid[[0, -1]])))
    lines = [f"Forecast of {made.event.tail} extremes of {made.target}, {days}.", f"Method: {made.method}"]
    lines += [f"Note: {note}" for note in made.notes]
    lines += [f"Warning: {warning}" for warning in made.warnings]
    lines.append(f"File: {issued.file}")
    lines += [f"{'Chart:' if path.endswith('_chart.png') else 'Map: '} {path}" for path in issued.pictures]
    _say(made.simulated, lines)


def export(
    run: Run,
    out: Annotated[str, typer.Option(metavar="FILE", help="The file to write, .nc or .csv.")],
    overrides: Overrides = None,
    source: Annotated[
        list[str] | None, typer.Option(metavar="SRC", help="The scored ensemble, if its files have moved.")
    ] = None,
    obs: Annotated[
        str | None, typer.Option("--obs", metavar="OBS", help="Its observations, likewise.")
    ] = None,
    method: Method = None,
    network: Network = None,
) -> None:
    """Write the probability and the outcome of every case of the test period."""
    from distheat.commands import export as command
    from distheat.commands.applying import Inputs
    from distheat.core.storage import Folder

    done = command.export(Folder(run), out, method, Inputs(source or (), obs, overrides or (), network))
    made = done.product
    lines = [f"{done.cases:,} cases of the test period, for each quantile.", f"Method: {made.method}"]
    _say(made.simulated, [*lines, *(f"Warning: {one}" for one in made.warnings), f"File: {done.file}"])


def _say(simulated: bool, lines: Iterable[str]) -> None:
    """Names from files cannot steer the terminal."""
    from distheat.core.redaction import redact
    from distheat.report.labels import SIMULATED_LABEL

    for line in (*[f"{SIMULATED_LABEL}."] * simulated, *lines):
        console.print("".join(one if one.isprintable() else " " for one in redact(line)), soft_wrap=True)
