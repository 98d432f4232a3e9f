"""`distheat score`."""

from typing import Annotated

import typer

from distheat.cli.arguments import Out, Overrides
from distheat.cli.closing import print_closing


def score(
    forecast: Annotated[
        str, typer.Argument(help="The ensemble: NetCDF, Zarr, GRIB or CSV; a path, a URL or a quoted glob.")
    ],
    validation: Annotated[str, typer.Option(metavar="A:B", help="The years or dates on which p is tuned.")],
    test: Annotated[str, typer.Option(metavar="A:B", help="The years or dates on which it is scored.")],
    out: Out,
    overrides: Overrides = None,
    obs: Annotated[
        str | None, typer.Option("--obs", metavar="OBS", help="The observations, if they are in other files.")
    ] = None,
    climatology: Annotated[
        str | None,
        typer.Option(metavar="A:B", help="For raw values: the years of observations that standardise them."),
    ] = None,
    anomalies: Annotated[
        bool, typer.Option("--anomalies", help="The files hold standardised anomalies already.")
    ] = False,
    quantiles: Annotated[
        str | None, typer.Option(metavar="0.8,0.9", help="The quantiles that define an extreme.")
    ] = None,
    powers: Annotated[
        str | None, typer.Option(metavar="1,2,5", help="The values of p to try. Default: search 1 to 1000.")
    ] = None,
) -> None:
    """Tune p for any ensemble, and score it against observations."""
    from distheat.commands.score_request import parse_request
    from distheat.core.storage import Folder

    request = parse_request(
        forecast,
        overrides or (),
        validation=validation,
        test=test,
        obs=obs,
        climatology=climatology,
        anomalies=anomalies,
        quantiles=quantiles,
        powers=powers,
    )
    from distheat.commands import score as stage  # slow to import, so mistakes in the arguments come first

    folder = Folder(out)
    print_closing(stage.score(request, folder), folder)
