"""Maps of past heat waves, forecast at three leads beside what was observed.

    python jobs/heat_wave_maps.py runs/india 2015-05-23 2016-05-19 --out waves.png

The run needs the event `imd`. Each date gets two rows: the first target's departure from its normal, and
the probability of IMD's rule.
"""

import argparse

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import distheat
from distheat.core.storage import Folder
from distheat.runs.outputs import open_finished

LEADS = (7, 3, 1)
ROWS = (
    ("Maximum less its normal, K", {"cmap": "RdBu_r", "vmin": -8, "vmax": 8}),
    ("Probability of IMD's rule", {"cmap": "YlOrRd", "vmin": 0, "vmax": 1}),
)


def fields(run: str, date: str) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """The departure and the probability of each lead's forecast for a date, and then as observed."""
    finished, observed = open_finished(Folder(run)), distheat.open_cube(run)["target"].sel(time=date)
    climatology = finished.prepared.climate.climatology
    normal = climatology.mean(climatology.calendar.day(date)).reshape(observed.shape)
    found = {}
    for lead in LEADS:
        forecast = distheat.forecast(run, str(np.datetime64(date) - lead)).sel(lead=lead)
        median = forecast[f"{finished.settings.data.target[0]}_percentiles"].sel(percentile=50)
        found[f"{lead} day{'s' if lead > 1 else ''} ahead"] = (
            median - normal,
            forecast["event_probability"].sel(event="imd"),
        )
    celsius, departure = (observed - 273.15).round(3), observed - normal
    happened = ((celsius >= 40) & (departure >= 4.5)) | (celsius >= 45)
    return found | {"Observed": (departure, happened.where(observed.notnull()))}


def draw(run: str, dates: list[str]) -> Figure:
    """The figure, with a column for each lead and one for the observations."""
    figure = Figure(figsize=(10, 4.6 * len(dates)), layout="constrained")
    panels = figure.subplots(2 * len(dates), len(LEADS) + 1, sharex=True, sharey=True)
    for date, rows in zip(dates, np.split(panels, len(dates)), strict=True):
        columns = fields(run, date)
        for place, (row, (label, style)) in enumerate(zip(rows, ROWS, strict=True)):
            for panel, (title, pair) in zip(row, columns.items(), strict=True):
                mesh = panel.pcolormesh(pair[place].longitude, pair[place].latitude, pair[place], **style)
                panel.set(aspect=1.08, facecolor="0.85")
                panel.set_title(f"{date}: {title.lower()}", fontsize=9)
            row[0].set_ylabel("°N")
            figure.colorbar(mesh, ax=row, label=label, shrink=0.9)
    for panel in panels[-1]:
        panel.set_xlabel("°E")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("dates", nargs="+")
    parser.add_argument("--out", required=True)
    arguments = parser.parse_args()
    draw(arguments.run, arguments.dates).savefig(arguments.out, dpi=90)
