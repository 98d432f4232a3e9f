"""The entry script for `ray job submit`. It takes the arguments of the `distheat` command.

    ray job submit --runtime-env jobs/runtime_env.yaml -- python jobs/run.py run CONFIG --out URL

The job's exit status is distheat's: 2 for a mistake, 1 for a failure that the same command resumes from.
"""

import os
import sys
from itertools import pairwise
from pathlib import Path

UPLOAD = Path(__file__).resolve().parents[1]


def output_inside_upload(arguments: list[str]) -> str | None:
    """The value of --out if it lies in the uploaded folder, which Ray deletes after the job."""
    values = [value for flag, value in pairwise(arguments) if flag == "--out"]
    values += [word.removeprefix("--out=") for word in arguments if word.startswith("--out=")]
    for value in values:
        path = value.removeprefix("file://")
        if "://" not in path and Path(path).expanduser().resolve().is_relative_to(UPLOAD):
            return value
    return None


def refusal(arguments: list[str]) -> str | None:
    """The reason why this job must not start; None if there is none."""
    if "RAY_ADDRESS" not in os.environ:
        return "This script runs inside `ray job submit`. On one machine, use the `distheat` command."
    if out := output_inside_upload(arguments):
        return (
            f"--out {out} lies in the job's uploaded folder, which Ray deletes. "
            "Give s3://, gs:// or the absolute path of a disk that all nodes share."
        )
    return None


def main(arguments: list[str]) -> None:
    """Run distheat from the uploaded folder, unless the job is refused."""
    if message := refusal(arguments):
        print(message, file=sys.stderr)
        sys.exit(2)
    sys.path.insert(0, str(UPLOAD))  # the uploaded distheat, as on the workers, whatever the node has
    from distheat import cli

    cli.main(arguments)


if __name__ == "__main__":
    main(sys.argv[1:])
