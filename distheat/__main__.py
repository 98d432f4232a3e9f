"""Runs the command line as `python -m distheat`."""

from distheat.cli import main

main()
