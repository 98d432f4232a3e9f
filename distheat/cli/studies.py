"""The commands that carry out a study: `run` and each of its stages, `score` and `search`."""

import shlex
from collections.abc import Callable, Sequence
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from distheat.cli.arguments import Config, Out, Overrides
from distheat.cli.closing import console, print_closing, print_tuning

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


def stage_command(stage: str) -> Callable[..., None]:
    """The command that runs only this stage."""

    def command(config: Config, out: Out, overrides: Overrides = None) -> None:
        _execute(config, overrides, out, (stage,))

    return command


def _execute(config: str, overrides: Sequence[str] | None, out: str, stages: Sequence[str]) -> None:
    from distheat.settings.loading import load_settings

    settings = load_settings(config, overrides or ())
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
    from distheat.commands import score as command  # slow to import, so mistakes in the arguments come first

    folder = Folder(out)
    print_closing(command.score(request, folder), folder)


def search(config: Config, out: Out, overrides: Overrides = None) -> None:
    """Search model and training settings, judged on validation alone."""
    from distheat.commands.search import search as run_search
    from distheat.core.storage import Folder
    from distheat.settings.loading import load_settings

    folder = Folder(out)
    outcomes = run_search(load_settings(config, overrides or ()), folder)
    table = Table("trial", "settings", "steps", "validation CRPS", "outcome", box=box.SIMPLE_HEAD)
    for trial in outcomes:
        values = "\n".join(
            f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in trial.values.items()
        )
        table.add_row(trial.name, values, str(trial.steps), f"{trial.loss:.4f}", trial.status)
    console.print(table)
    command = shlex.join(["distheat", "run", f"{folder}/best.yaml", "--out", str(folder)])
    console.print(f"The best is {outcomes[0].name}. Run it with:\n  {command}", soft_wrap=True)
