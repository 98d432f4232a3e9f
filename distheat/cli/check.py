"""The commands that look before a study: `check` at its input, and `self-check` at the machine."""

from typing import Annotated

import typer

from distheat.cli.arguments import Config, Overrides

_FOR_ENSEMBLES = "For an ensemble, as in `distheat score`"


def check(
    config: Annotated[
        str,
        typer.Argument(
            metavar="CONFIG", help="A YAML file, a preset such as demo, or the files of an ensemble to score."
        ),
    ],
    overrides: Overrides = None,
    obs: Annotated[str | None, typer.Option("--obs", metavar="OBS", rich_help_panel=_FOR_ENSEMBLES)] = None,
    validation: Annotated[str | None, typer.Option(metavar="A:B", rich_help_panel=_FOR_ENSEMBLES)] = None,
    test: Annotated[str | None, typer.Option(metavar="A:B", rich_help_panel=_FOR_ENSEMBLES)] = None,
    climatology: Annotated[str | None, typer.Option(metavar="A:B", rich_help_panel=_FOR_ENSEMBLES)] = None,
    anomalies: Annotated[bool, typer.Option("--anomalies", rich_help_panel=_FOR_ENSEMBLES)] = False,
    quantiles: Annotated[str | None, typer.Option(hidden=True)] = None,
    powers: Annotated[str | None, typer.Option(hidden=True)] = None,
    out: Annotated[str | None, typer.Option(hidden=True)] = None,  # so that `check` can stand in for `score`
) -> None:
    """Say how a run's source, or an ensemble, will be read, and look for mistakes before the work."""
    from distheat.commands.check import ensemble_findings, findings, is_ensemble
    from distheat.core.text import labelled_lines
    from distheat.settings.loading import load_settings

    if obs or validation or test or climatology or anomalies or is_ensemble(config):
        flags = {"climatology": climatology, "anomalies": anomalies, "quantiles": quantiles, "powers": powers}
        lines = ensemble_findings(config, overrides or (), obs, validation, test, flags)
        closing = "The files are ready for `distheat score`."
        if not validation:
            closing = "The files can be read. Add the periods of `distheat score` to check those too."
    else:
        lines = findings(load_settings(config, overrides or ()))
        closing = "The settings and the source are ready for `distheat run`."
    for line in labelled_lines(lines):
        typer.echo(line)
    typer.echo(closing)


def self_check(config: Config, overrides: Overrides = None) -> None:
    """Try the network on this machine's GPU or cores: check its values, and project the run's time."""
    from distheat.commands import self_check as command
    from distheat.core.text import labelled_lines
    from distheat.settings.loading import load_settings

    for line in labelled_lines(command.self_check(load_settings(config, overrides or ()))):
        typer.echo(line)
