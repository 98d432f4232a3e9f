"""`distheat search`."""

import shlex

from distheat.cli.arguments import Config, Out, Overrides


def search(config: Config, out: Out, overrides: Overrides = None) -> None:
    """Search model and training settings, judged on validation alone."""
    from rich import box
    from rich.table import Table

    from distheat.cli.closing import console
    from distheat.commands.search import search as run_search
    from distheat.core.storage import Folder
    from distheat.settings.loading import load_settings

    folder = Folder(out)
    outcomes = run_search(load_settings(config, overrides or ()), folder)
    table = Table("trial", "settings", "steps", "validation CRPS", "outcome", box=box.SIMPLE_HEAD)
    for one in outcomes:
        values = "\n".join(
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in one.values.items()
        )
        table.add_row(one.name, values, str(one.steps), f"{one.loss:.4f}", one.status)
    console.print(table)
    command = shlex.join(["distheat", "run", f"{folder}/best.yaml", "--out", str(folder)])
    console.print(f"The best is {outcomes[0].name}. Run it with:\n  {command}", soft_wrap=True)
