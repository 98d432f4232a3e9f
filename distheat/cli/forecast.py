"""`distheat forecast` and `distheat export`."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from distheat.cli.closing import console

if TYPE_CHECKING:
    import xarray as xr

    from distheat.report.forecast.product import Product

_MOST_METHODS = 5  # that are listed

Run = Annotated[str, typer.Argument(metavar="DIR", help="The folder of a finished `run` or `score`.")]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]...",
        help="For a folder of `score`, how to read the files, such as data.units.forecast=K. For any, the "
        "code of your own --method, as evaluate.methods.NAME=FILE.py:name, or that of an event.",
        show_default=False,
    ),
]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Such as emos, or FILE.py:name for one of your own that the study judged. Default: for a folder "
        "of `score`, the one that its results advise, which is best; for `run`, power. Events take best in "
        "both.",
    ),
]
Members = Annotated[
    int, typer.Option(metavar="N", help="Also give N calibrated members of each variable, in its own units.")
]
Network = Annotated[
    str | None,
    typer.Option(
        metavar="FILE.py:Class", help="The code of a network that was trained by someone else, or elsewhere."
    ),
]


def forecast(
    run: Run,
    out: Annotated[
        str, typer.Option(metavar="FILE", help="The file to write, .nc or .csv. Pictures go beside it.")
    ],
    overrides: Overrides = None,
    date: Annotated[
        str,
        typer.Option(
            metavar="DAY",
            help="The ensemble's start, such as 2020-07-01 or 2020-07-01T12; or a run's last input day. "
            "`latest` is the last that the source holds.",
        ),
    ] = "latest",
    source: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SRC",
            help="Path, glob or URL of the ensemble, or of a run's input days; may be repeated. "
            "Default: the folder's own.",
        ),
    ] = None,
    obs: Annotated[
        list[str] | None,
        typer.Option("--obs", metavar="OBS", help="Recent observations, for methods that use recent errors."),
    ] = None,
    method: Method = None,
    members: Members = 0,
    network: Network = None,
) -> None:
    """Write a new forecast's probabilities of extremes and events, its percentiles, and pictures."""
    from distheat.commands.forecast import Issuer, Request
    from distheat.core.storage import Folder
    from distheat.report.forecast.dataset import methods_used, valid_times
    from distheat.report.forecast.events import event_sentences
    from distheat.report.forecast.pictures import draw_pictures

    issuer = Issuer(Folder(run), Request(source or (), obs or (), overrides or (), method, network, members))
    destination = issuer.destination(out)
    product, dataset = issuer.forecast(date)
    file, *pictures = destination.write(product, [dataset], draw_pictures(product, dataset))
    days = " to ".join(dict.fromkeys(map(product.date, valid_times(product, dataset)[0, [0, -1]])))
    if product.event.spell_days > 1:
        days = f"beginning {days}"
    _say(
        product,
        f"Forecast of {product.noun(plural=True)} of {product.target}, {days}.",
        methods_used(dataset),
        [*event_sentences(product, dataset), *(f"Note: {note}" for note in product.notes)],
        [
            f"File: {file}",
            *(f"{_kind(path)} {path}" for path in pictures),
        ],
    )


def export(
    run: Run,
    out: Annotated[str, typer.Option(metavar="FILE", help="The file to write, .nc or .csv.")],
    overrides: Overrides = None,
    source: Annotated[
        list[str] | None, typer.Option(metavar="SRC", help="The scored ensemble, if its files have moved.")
    ] = None,
    obs: Annotated[
        list[str] | None, typer.Option("--obs", metavar="OBS", help="Its observations, likewise.")
    ] = None,
    method: Method = None,
    event: Annotated[
        str | None, typer.Option(metavar="NAME", help="One of evaluate.events, in place of the quantiles.")
    ] = None,
    members: Members = 0,
    network: Network = None,
) -> None:
    """Write the probability and the outcome of every case of the test period."""
    from distheat.commands.forecast import Issuer, Request
    from distheat.core.storage import Folder
    from distheat.report.forecast.dataset import methods_used

    issuer = Issuer(Folder(run), Request(source or (), obs or (), overrides or (), method, network, members))
    destination, made = issuer.destination(out), Counter[str]()
    product, pieces = issuer.export(event)

    def counted(piece: "xr.Dataset") -> "xr.Dataset":
        made.update(methods_used(piece))
        return piece

    (file,) = destination.write(product, map(counted, pieces))
    each = "" if product.named else ", for each quantile"
    cases = f"{made.total() // len(product.quantiles):,} cases of the test period{each}."
    _say(product, cases, dict(made.most_common()), [], [f"File: {file}"])


def _kind(path: str) -> str:
    """The label of a file that lies beside a forecast's."""
    return "Episodes:" if path.endswith(".csv") else "Chart:" if path.endswith("_chart.png") else "Map: "


def _say(product: "Product", heading: str, made: dict[str, int], notes: list[str], files: list[str]) -> None:
    """Print what was written. `made` counts each method's probabilities. Names cannot steer the terminal."""
    from distheat.core.redaction import redact
    from distheat.report.labels import SIMULATED_LABEL

    shares = (
        [f"{name} ({count:,} probabilities)" for name, count in made.items()] if len(made) > 1 else list(made)
    )
    method = ", ".join(shares[:_MOST_METHODS]) + (" and others" if len(shares) > _MOST_METHODS else "")
    if product.method not in made:
        method += f", in place of {product.method}"
    lines = [f"{SIMULATED_LABEL}."] if product.simulated else []
    lines += [heading, f"Event: {product.event_words}", f"Method: {method}", *notes]
    for line in (*lines, *(f"Warning: {warning}" for warning in product.warnings), *files):
        console.print(
            "".join(letter if letter.isprintable() else " " for letter in redact(line)), soft_wrap=True
        )
