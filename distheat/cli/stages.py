"""`distheat run`, and each of its stages alone."""

from collections.abc import Callable, Sequence

from distheat.cli.arguments import Config, Out, Overrides

HELP = {
    "prepare": "Regrid the archive to a daily cube, and fit its climatology.",
    "train": "Train the network under CRPS.",
    "infer": "Run the ensemble on the validation years.",
    "tune": "Find the best p for each quantile.",
    "evaluate": "Score every method on the test years, and write the results.",
}


def run(config: Config, out: Out, overrides: Overrides = None) -> None:
    """Run all five stages. Finished ones are skipped."""
    _execute(config, overrides, out, tuple(HELP))


def alone(stage: str) -> Callable[..., None]:
    """Make the command that runs only this stage."""

    def command(config: Config, out: Out, overrides: Overrides = None) -> None:
        _execute(config, overrides, out, (stage,))

    return command


def _execute(config: str, overrides: Sequence[str] | None, out: str, stages: Sequence[str]) -> None:
    from distheat.settings.loading import load_settings

    settings = load_settings(config, overrides or ())
    from distheat.cli.closing import console, print_closing, print_tuning
    from distheat.commands import run
    from distheat.core.storage import Folder

    folder = Folder(out)
    results = run.run(settings, folder, stages)
    if results is None:
        following = list(HELP)[list(HELP).index(stages[-1]) + 1]
        console.print(f"{stages[-1]} is finished in {folder}. Next: distheat {following}.", soft_wrap=True)
    elif "evaluate" in stages:
        print_closing(results, folder)
    else:
        print_tuning(results)
