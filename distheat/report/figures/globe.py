"""Fields on Mollweide's equal-area map, centred on 0° E."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Ellipse

from distheat.grids.cube import Cube, unit_vectors
from distheat.report.coastlines import coastlines
from distheat.report.example import Example
from distheat.report.figures.sheet import Sheet
from distheat.report.figures.style import INK, palette
from distheat.report.labels import lead_label

_ROWS = 320  # of pixels: about one for each dot that is printed


def mollweide(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map coordinates, x within ±2 and y within ±1, of longitudes in [-180, 180]."""
    angles = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    angle = np.interp(np.sin(np.deg2rad(latitude)), (2 * angles + np.sin(2 * angles)) / np.pi, angles)
    return longitude / 90 * np.cos(angle), np.sin(angle)


def pixel_places() -> tuple[np.ndarray, np.ndarray]:
    """Latitude (y, 1) and longitude (y, x) of each pixel, from the south-west. Outside the map, the rim's."""
    x = (np.arange(2 * _ROWS) + 0.5) * 2 / _ROWS - 2
    angle = np.arcsin((np.arange(_ROWS) + 0.5) * 2 / _ROWS - 1)[:, None]
    latitude = np.rad2deg(np.arcsin((2 * angle + np.sin(2 * angle)) / np.pi))
    return latitude, np.clip(90 * x / np.cos(angle), -180, 180)


def pixel_cells(cube: Cube) -> np.ndarray:
    return cube.locate(unit_vectors(*pixel_places()))


def draw_maps(
    sheet: Sheet, cells: np.ndarray, fields: list[tuple[str, np.ndarray]], colours: ScalarMappable
) -> None:
    """One titled field on each panel. `cells` holds, for each pixel, its place in a flattened field."""
    for panel, (title, field) in zip(sheet.panels, fields, strict=True):
        values = np.ma.masked_invalid(np.ravel(field).astype(float))
        pixels = colours.to_rgba(values, bytes=True)[cells]
        image = panel.imshow(pixels, extent=(-2, 2, -1, 1), origin="lower", interpolation="nearest")
        image.set_clip_path(_rim(panel))
        panel.set(title=title, xlim=(-2.02, 2.02), ylim=(-1.01, 1.01))


def draw_coasts(sheet: Sheet, points: np.ndarray) -> None:
    """Lines of (longitude, latitude), parted by NaN, on every panel."""
    x, y = mollweide(*points.T)
    for panel in sheet.panels:
        panel.plot(x, y, color=INK, linewidth=0.3)


def _rim(panel: Axes) -> Ellipse:
    rim = Ellipse((0, 0), 4, 2, fill=False, edgecolor=INK, linewidth=0.5)
    panel.add_patch(rim)
    return rim


def noise_maps(example: Example) -> Sheet | None:
    if not len(example.noise):
        return None
    fields = [(f"Frequency {n}", field) for n, field in zip(example.frequencies, example.noise, strict=True)]
    if len(fields) > 1:
        fields.append(("Their sum", np.sum(example.noise, axis=0)))
    note = "One draw at each frequency, before the network modulates and mixes them"
    sheet = Sheet(
        "Perlin noise on the globe", note, len(fields), columns=2 if len(fields) == 4 else 3, aspect=0.5
    )
    reach = float(np.quantile(np.abs(fields[-1][1]), 0.98)) or 1.0
    colours = ScalarMappable(Normalize(-reach, reach), "PuOr_r")
    draw_maps(sheet, pixel_cells(Cube(example.face_size)), fields, colours)
    sheet.colour_bar(colours, "Noise", extend="both")
    return sheet


def member_maps(example: Example, earth: bool) -> Sheet | None:
    if not len(example.members):
        return None
    fields = [("Truth", example.truth), (f"Mean of {len(example.members)} members", example.members.mean(0))]
    fields += [(f"Member {number}", field) for number, field in enumerate(example.members[:4], start=1)]
    note = f"Forecast from {example.start}, {lead_label(example.lead)}"
    sheet = Sheet("Members beside the truth", note, len(fields), aspect=0.5)
    colours = ScalarMappable(Normalize(-3, 3), palette("RdBu_r"))
    draw_maps(sheet, pixel_cells(Cube(example.face_size)), fields, colours)
    if earth:
        draw_coasts(sheet, coastlines())
    sheet.colour_bar(colours, "Standardised anomaly", extend="both")
    return sheet
