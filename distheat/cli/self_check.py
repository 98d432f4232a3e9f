"""`distheat self-check`."""

import typer

from distheat.cli.arguments import Config, Overrides


def self_check(config: Config, overrides: Overrides = None) -> None:
    """Try the network on this machine's GPU or cores: check its values, and project the run's time."""
    from distheat.commands import self_check as command
    from distheat.core.text import labelled_lines
    from distheat.settings.loading import load_settings

    for line in labelled_lines(command.self_check(load_settings(config, overrides or ()))):
        typer.echo(line)
