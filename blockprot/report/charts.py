"""Charts for report pages. A chart is drawn only when a page is rendered as HTML.

Each is drawn small enough to be read on a phone, and grows on a wider screen. Legends are HTML, so that
they wrap.
"""

from __future__ import annotations

import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from blockprot.report.terminal import printable
from blockprot.units import format_duration, format_size

if TYPE_CHECKING:
    from markupsafe import Markup
    from matplotlib.axes import Axes

Format = Callable[[float], str]

# Distinct under the common kinds of colour blindness, on both light and dark pages.
PALETTE = (
    *("#2f7fc1", "#e69f00", "#1aa179", "#cc79a7", "#d55e00", "#74c0e8"),
    *("#8a6fd1", "#a3a832", "#8c6d4f", "#8793a1", "#1b4f80", "#f0d55a"),
)
_INK, _MUTED, _RULE = "#1c2430", "#5c6878", "#dde2e9"
_THEMED = {_INK: "var(--ink)", _MUTED: "var(--muted)", _RULE: "var(--rule)"}
_WIDTH_INCHES = 4.6
_STYLE: Any = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "font.size": 10.5,
    "text.color": _INK,
    "axes.labelcolor": _MUTED,
    "axes.edgecolor": _RULE,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": _RULE,
    "xtick.color": _MUTED,
    "ytick.color": _MUTED,
    "xtick.major.size": 0,
    "ytick.major.size": 0,
    "xtick.major.pad": 7,
    "ytick.major.pad": 5,
}
_ROUND_DURATIONS = (
    *(0.001, 0.01, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 30)),
    *(3600 * hours for hours in (1, 2, 3, 6, 12)),
    *(86400 * days for days in (1, 2, 7, 14, 30, 90, 365, 730, 1825, 3650, 36500)),
)


def _plain(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass(frozen=True)
class Axis:
    """``format`` writes each tick. Sizes, rates and durations get ticks that are round in their units."""

    label: str = ""
    format: Format = _plain
    log: bool = False
    ticks: Sequence[float] | None = None


@dataclass(frozen=True)
class Line:
    name: str
    x: Sequence[float]
    y: Sequence[float]


@dataclass(frozen=True)
class Series:
    """One value for each bar. None leaves the bar out, and writes ``missing`` in its place."""

    name: str
    values: Sequence[float | None]
    missing: str = "\N{EN DASH}"


@dataclass(frozen=True)
class Span:
    """A stretch along one row of a span chart. Its ``kind`` gives its colour."""

    row: str
    start: float
    end: float
    kind: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    draw: Callable[[Axes], None]
    height_inches: float
    names: Sequence[str] = ()
    """What each colour of the palette stands for."""

    @property
    def legend(self) -> list[tuple[str, str]]:
        return [(name, _colour(i)) for i, name in enumerate(self.names)] if len(self.names) > 1 else []

    def svg(self) -> Markup:
        import matplotlib.style
        from markupsafe import Markup
        from matplotlib.figure import Figure

        output = io.StringIO()
        style = _STYLE | {"svg.hashsalt": printable(self.title)}
        with matplotlib.style.context(["default", style]), warnings.catch_warnings():
            # Text stays text, so it is the browser's fonts that need the glyphs.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            figure = Figure((_WIDTH_INCHES, self.height_inches), layout="constrained")
            self.draw(figure.add_subplot())
            metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
            figure.savefig(output, format="svg", transparent=True, metadata=metadata)
        return Markup(_inline(output.getvalue()))


def line_chart(title: str, lines: Sequence[Line], x: Axis, y: Axis) -> Chart:
    def draw(axes: Axes) -> None:
        for index, line in enumerate(lines):
            few = len(line.x) <= 20
            axes.plot(
                line.x, line.y, "o-" if few else "-", color=_colour(index), lw=1.8 if few else 1.2, ms=4
            )
        _scale(axes, "x", x, [value for line in lines for value in line.x], from_zero=False)
        _scale(axes, "y", y, [value for line in lines for value in line.y])
        axes.grid(axis="y")

    return Chart(title, draw, 2.9, [line.name for line in lines])


def bar_chart(title: str, labels: Sequence[str], series: Sequence[Series], format: Format = _plain) -> Chart:
    """Under each label, a horizontal bar for each series, with its value at its end."""
    pitch = len(series) + 1.5

    def draw(axes: Axes) -> None:
        for index, one in enumerate(series):
            for row, value in enumerate(one.values):
                at = row * pitch + index
                axes.barh(at, value or 0, 0.85, color=_colour(index))
                _annotate(axes, one.missing if value is None else format(value), value or 0, at)
        _frame_bars(axes, labels, pitch, [value or 0 for one in series for value in one.values])

    return Chart(title, draw, 0.2 + 0.2 * pitch * len(labels), [one.name for one in series])


def stacked_bar_chart(
    title: str, labels: Sequence[str], series: Sequence[Series], format: Format = _plain
) -> Chart:
    """Under each label, one horizontal bar with a part for each series, and the total at its end."""
    pitch = 2.6

    def draw(axes: Axes) -> None:
        rows = [row * pitch for row in range(len(labels))]
        totals = [0.0] * len(labels)
        for index, one in enumerate(series):
            widths = [value or 0 for value in one.values]
            axes.barh(rows, widths, 1.0, left=totals, color=_colour(index))
            totals = [total + width for total, width in zip(totals, widths, strict=True)]
        for at, total in zip(rows, totals, strict=True):
            _annotate(axes, format(total), total, at)
        _frame_bars(axes, labels, pitch, totals)

    return Chart(title, draw, 0.2 + 0.2 * pitch * len(labels), [one.name for one in series])


def span_chart(title: str, spans: Sequence[Span], x: Axis) -> Chart:
    """A timeline. On a logarithmic axis, a span that starts at zero starts at the edge."""
    rows = list(dict.fromkeys(span.row for span in spans))
    kinds = list(dict.fromkeys(span.kind for span in spans))
    pitch = 2.4

    def draw(axes: Axes) -> None:
        _scale(axes, "x", x, [end for span in spans for end in (span.start, span.end)])
        edge = axes.get_xlim()[0]
        for span in spans:
            start, colour = max(span.start, edge), _colour(kinds.index(span.kind))
            width = max(span.end - start, 0)
            axes.barh(rows.index(span.row) * pitch, width, 0.9, left=start, color=colour, ec=colour, lw=1)
        _label_rows(axes, rows, pitch)
        axes.grid(axis="x")

    return Chart(title, draw, 0.7 + 0.2 * pitch * len(rows), kinds)


def grid_chart(
    title: str, cells: Sequence[Sequence[str]], xs: Sequence[float], ys: Sequence[float], x: Axis, y: Axis
) -> Chart:
    """A map of categories: ``cells[row][column]`` names the one at ``ys[row]`` and ``xs[column]``."""
    names = list(dict.fromkeys(name for row in cells for name in row))

    def draw(axes: Axes) -> None:
        from matplotlib.colors import ListedColormap

        colours = ListedColormap([_colour(index) for index in range(len(names))])
        values = [[names.index(name) for name in row] for row in cells]
        across, up = _edges(xs, x.log), _edges(ys, y.log)
        axes.pcolormesh(across, up, values, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5, ec="face", lw=0.4)
        _scale(axes, "x", x, xs, from_zero=False)
        _scale(axes, "y", y, ys, from_zero=False)
        axes.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))

    return Chart(title, draw, 3.4, names)


def _colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def _label(text: str, most: int = 48) -> str:
    text = printable(text)
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _annotate(axes: Axes, text: str, x: float, y: float) -> None:
    axes.annotate(_label(text), (max(x, 0), y), (4, 0), textcoords="offset points", va="center", color=_MUTED)


def _label_rows(axes: Axes, labels: Sequence[str], pitch: float) -> None:
    for row, label in enumerate(labels):
        text = axes.text(0, row * pitch - 0.75, _label(label), transform=axes.get_yaxis_transform())
        text.set_in_layout(False)
    axes.set(ylim=(max(len(labels), 1) * pitch - 1.6, -1.6), yticks=[])
    axes.spines["left"].set_visible(False)


def _frame_bars(axes: Axes, labels: Sequence[str], pitch: float, ends: Sequence[float]) -> None:
    low, high = min([0, *ends]), max([0, *ends])
    axes.set(xlim=(low, high + 0.27 * (high - low) or 1), xticks=[])
    axes.spines["bottom"].set_visible(False)
    _label_rows(axes, labels, pitch)


def _edges(centres: Sequence[float], log: bool) -> list[float]:
    at = [math.log(centre) if log else centre for centre in centres]
    padded = [2 * at[0] - at[1], *at, 2 * at[-1] - at[-2]] if len(at) > 1 else [at[0] - 1, at[0], at[0] + 1]
    middles = [(padded[i] + padded[i + 1]) / 2 for i in range(len(at) + 1)]
    return [math.exp(middle) if log else middle for middle in middles]


def _scale(axes: Axes, which: str, axis: Axis, values: Iterable[float], from_zero: bool = True) -> None:
    finite = [float(value) for value in values if math.isfinite(value)]
    positive = [value for value in finite if value > 0]
    if axis.log and positive:
        low, high = min(positive) / 1.5, max(positive) * 1.5
        axes.set(**{f"{which}scale": "log"})
        choose_ticks = _log_ticks
    else:
        low, high = min(finite + [0.0] * from_zero, default=0), max(finite, default=1)
        margin = 0.04 * (high - low) or 1
        low, high = low - margin * (low != 0), high + margin
        choose_ticks = _linear_ticks
    ticks = choose_ticks(low, high, axis.format) if axis.ticks is None else list(axis.ticks)
    side = axes.xaxis if which == "x" else axes.yaxis
    side.set_ticks(ticks, [_label(axis.format(tick), 14) for tick in ticks])
    side.set_ticks([], minor=True)
    axes.set(**{f"{which}lim": (low, high), f"{which}label": _label(axis.label)})


def _is_binary(format: Format) -> bool:
    return format(2**20).startswith(format_size(2**20))


def _linear_ticks(low: float, high: float, format: Format) -> list[float]:
    least = (high - low) / 5
    unit = 1024.0 ** max(0, math.floor(math.log(high, 1024))) if high > 0 and _is_binary(format) else 1.0
    decade = 10.0 ** math.floor(math.log10(least / unit)) * unit
    steps = [*(_ROUND_DURATIONS if format is format_duration else ()), *(decade * n for n in (1, 2, 5, 10))]
    step = next(step for step in steps if step >= least)
    return [index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _log_ticks(low: float, high: float, format: Format) -> list[float]:
    if format is format_duration:
        choices = [0.001, 0.01, 0.1, 1, 10, 60, 600, 3600, *(86400 * d for d in (0.25, 1, 7, 30, 365, 3650))]
    elif _is_binary(format):
        choices = [1024.0**power * multiple for power in range(6) for multiple in (1, 10, 100)]
    else:
        choices = [10.0**power for power in range(-18, 19)]
    ticks = [tick for tick in choices if low <= tick <= high]
    return ticks[:: math.ceil(len(ticks) / 5)] if len(ticks) > 1 else [low * 1.5, high / 1.5]


def _inline(document: str) -> str:
    """Fits an SVG document into a page: the page's size, font and colours, and no clashing ids."""
    svg = re.sub(r"(?s)<defs>\s*<style.*?</defs>", "", document[document.index("<svg") :], count=1)
    svg = re.sub(r'<svg[^>]*(viewBox="[^"]*")[^>]*>', r"<svg \1>", svg, count=1)
    return re.sub(r"<[a-z][^>]*>", lambda tag: _restyle(tag[0]), svg)


def _restyle(tag: str) -> str:
    for colour, variable in _THEMED.items():
        tag = tag.replace(f": {colour}", f": {variable}")
    return re.sub(r'^<g id="[^"]*"', "<g", tag)
