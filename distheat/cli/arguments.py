"""Arguments that several commands take."""

from typing import Annotated

import typer


def _named(value: str) -> str:
    if not value.strip():
        raise typer.BadParameter("it is empty.")
    return value


Config = Annotated[
    str, typer.Argument(metavar="CONFIG", help="A YAML file, or demo, era5-small, paper or paper-loss.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]...", help="Settings to change, such as tune.lead=5.", show_default=False
    ),
]
Out = Annotated[
    str, typer.Option("--out", metavar="DIR", callback=_named, help="The run folder: a path, s3:// or gs://.")
]
