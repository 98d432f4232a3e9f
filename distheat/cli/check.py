"""`distheat check`."""

import typer

from distheat.cli.arguments import Config, Overrides


def check(config: Config, overrides: Overrides = None) -> None:
    """Validate the settings and the source, and print the download, disk and memory that a run needs."""
    from distheat.commands.check import findings
    from distheat.core.redaction import redact
    from distheat.settings.loading import load_settings

    previous = ""
    for label, text in findings(load_settings(config, overrides or ())):
        printable = "".join(c if c.isprintable() else " " for c in redact(text))  # names come from files
        typer.echo(f"{label if label != previous else '':<10}{printable}")
        previous = label
    typer.echo("The settings and the source are ready for `distheat run`.")
