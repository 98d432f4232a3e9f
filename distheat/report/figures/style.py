"""One look for all figures. Colours are Okabe and Ito's and Paul Tol's, which colour-blind readers can
tell apart; each method also has its own marker, so that a print in grey still reads."""

import re
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib import font_manager
from matplotlib.colors import Colormap

from distheat.methods.seam.built_in import built_in
from distheat.report.labels import described, reference_names
from distheat.settings.methods import METHODS
from distheat.verify.results import Results

Style = dict[str, Any]  # arguments of `plot`

DPI = 300
FONT = "DejaVu Sans"  # ships with Matplotlib, so every machine draws the same
_EAST_ASIAN = re.compile(
    r"CJK|Source Han Sans|Noto Sans (SC|TC|JP|KR)|WenQuanYi|Droid Sans Fallback|IPA\w*Gothic|NanumGothic$"
    r"|PingFang|Hiragino Sans|Apple SD Gothic|YaHei|SimHei|Yu Gothic|Malgun|Arial Unicode"
)
INK = "#222222"
GREY = "#777777"
UNDEFINED = "#B0B0B0"
ACCENT = "#D55E00"

# For references, users' methods and any other without a style. No two of the first 105 look alike.
_COLOURS = ("#332288", "#999933", "#AA4499", "#44AA99", "#661100")
_MARKERS = "*PXph8H"
_DASHES = ("-", "--", ":")
_SETTINGS = {
    "font.size": 8,
    "text.parse_math": False,
    "text.color": INK,
    "axes.titlesize": 8.5,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.5,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.2,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
}


def house_style() -> AbstractContextManager:
    """Our settings in place of the user's matplotlibrc, and theirs again afterwards."""
    return matplotlib.style.context(["default", _SETTINGS | {"font.family": list(_fonts())}])


@cache
def _fonts() -> dict[str, frozenset[int]]:
    """The characters of our font, and of any installed ones for Chinese, Japanese and Korean."""
    found: dict[str, frozenset[int]] = {}
    installed = sorted(
        {font.name for font in font_manager.fontManager.ttflist if _EAST_ASIAN.search(font.name)}
    )
    for name in (FONT, *installed):
        path = font_manager.findfont(font_manager.FontProperties(family=[name]))
        characters = frozenset(font_manager.get_font(path).get_charmap())
        if len(found) < 4 and characters.difference(*found.values()):
            found[name] = characters
    return found


@cache
def glyphs() -> frozenset[int]:
    """The code points that figures can show."""
    return frozenset().union(*_fonts().values())


def palette(name: str) -> Colormap:
    """Colours for a map. What is undefined is grey, so that it cannot pass for zero."""
    return matplotlib.colormaps[name].with_extremes(bad=UNDEFINED)


def method_style(method: str, results: Results | None = None) -> Style:
    """Arguments of `plot` for a method or a reference. It looks the same in every figure of its results."""
    methods = described(results)
    own = {
        name: built_in(name).style for name in methods if name in METHODS and methods[name]["kind"] != "user"
    }
    if style := own.get(method):
        colour, marker, dashes = style
    else:
        others = [*(reference_names(results) if results else ()), *(n for n in methods if not own.get(n))]
        place = others.index(method)
        colour, marker = _COLOURS[place % len(_COLOURS)], _MARKERS[place % len(_MARKERS)]
        dashes = _DASHES[place // len(_COLOURS) % len(_DASHES)]
    return {"color": colour, "marker": marker, "linestyle": dashes, "zorder": 4 if method == "power" else 3}


def ordered_style(place: int, count: int, colours: str = "viridis") -> Style:
    """Arguments of `plot` for one of `count` quantiles or leads: dark for the last, light for the first."""
    shade = 0.85 * (count - 1 - place) / max(count - 1, 1)
    return {"color": matplotlib.colormaps[colours](shade), "marker": "os^Dv<>p"[place % 8]}
