"""Lays out the report's charts. templates/report/page.html.j2 draws them as SVG, and escapes their text."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gefunc_py.layout import Floats

WIDTH, HEIGHT = 360, 190
LEFT, RIGHT, TOP, BOTTOM = 62, 348, 10, 164  # the edges of the plot
_MOST_DOTS, _MOST_POINTS = 40, 286
_LABEL_ROOM = 44  # characters along the bottom


@dataclass(frozen=True)
class Chart:
    title: str
    paths: dict[str, str]  # SVG path data, by the style's name
    across: list[tuple[float, str]]  # the ticks: a place and a text
    up: list[tuple[float, str]]


def _round_values(low: float, high: float, whole: bool) -> np.ndarray:
    rough = max((high - low) / 6, 1.0 if whole else 0.0)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * k for k in (1, 2, 5, 10) if power * k >= rough)
    return np.arange(math.ceil(low / step), math.floor(high / step) + 1) * step


def _range(levels: Floats, bounds: Floats) -> tuple[float, float]:
    """Span the levels, and those bounds that are near enough to leave the levels readable."""
    low, high = (levels.min(), levels.max()) if len(levels) else (0.0, 0.0)
    size = max(abs(low), abs(high))
    reach = 3 * max(high - low, size / 10) or 1.0
    near = bounds[(bounds >= low - reach) & (bounds <= high + reach)]
    low, high = min(low, near.min(initial=np.inf)), max(high, near.max(initial=-np.inf))
    is_flat = not high - low > max(1e-5 * size, 1e-300)
    margin = (max(size / 10, 1e-300) if size else 1.0) if is_flat else (high - low) / 20
    return low - margin, high + margin


def _thinned(values: Floats, keep: np.ufunc | None = None) -> Floats:
    """Reduce each short stretch of a long series to its mean, or to its least or greatest value."""
    if len(values) <= _MOST_POINTS:
        return values
    starts, known = np.linspace(0, len(values), _MOST_POINTS, endpoint=False).astype(int), ~np.isnan(values)
    if keep:
        return keep.reduceat(values, starts)
    return np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known, starts)


def _spread(x: Floats, y: Floats) -> str:
    """Draw the range of each stretch, so that no spike is lost."""
    ends = zip(_thinned(x), _thinned(y, np.fmin), _thinned(y, np.fmax), strict=True)
    return "".join(f"M{a:.1f} {low:.1f}V{high:.1f}" for a, low, high in ends if low == low)


def _line(x: Floats, y: Floats) -> str:
    """Join the points, with a break at each NaN."""
    x, y = _thinned(x), _thinned(y)
    moves = np.where(np.isnan(np.r_[np.nan, y[:-1]]), "M", "L")
    return "".join(
        f"{m}{a:.1f} {b:.1f}{'h0' * (m == 'M')}" for m, a, b in zip(moves, x, y, strict=True) if b == b
    )


def _dashes(x: Floats, y: Floats, width: float) -> str:
    return "".join(f"M{a - width / 2:.1f} {b:.1f}h{width:.1f}" for a, b in zip(x, y, strict=True) if b == b)


def chart(
    title: str,
    label: Callable[[int], str],
    series: Mapping[str, Floats],
    bounds: tuple[Floats, ...] = (),
    logarithmic: bool = False,
) -> Chart:
    """Plot series of equal length at even steps, each under its style's name. NaN is a gap.

    `bounds` are the lower and the upper.
    """
    if logarithmic:
        series = {style: np.log10(np.maximum(y, 1e-16)) for style, y in series.items()}
    levels = np.concatenate(list(series.values()))
    count = len(levels) // len(series)
    low, high = _range(levels[np.abs(levels) < 1e300], np.concatenate([np.zeros(0), *bounds]))

    def height(y: Floats) -> Floats:
        shown = np.where((y >= low) & (y <= high), y, np.nan)
        return BOTTOM - (shown - low) / (high - low) * (BOTTOM - TOP)

    pitch = (RIGHT - LEFT) / count
    x, is_small = LEFT + pitch * (np.arange(count) + 0.5), count <= _MOST_DOTS
    outermost = (_thinned(bound, keep) for bound, keep in zip(bounds, (np.fmin, np.fmax), strict=False))
    marks = (_dashes(x, height(b), min(pitch, 40)) if is_small else _line(x, height(b)) for b in outermost)
    paths = {f"{style} spread": _spread(x, height(y)) for style, y in series.items() if count > _MOST_POINTS}
    paths["bound"] = "".join(marks)
    for style, y in series.items():
        paths[style] = _line(x, height(y))
        if is_small:
            paths[f"{style} dots"] = _dashes(x, height(y), 0)

    longest = max(len(label(k)) for k in {0, count // 2, count - 1}) + 1
    stride = math.ceil(count / max(2, min(8, _LABEL_ROOM // longest)))
    room = _LABEL_ROOM * stride // count if stride < count else _LABEL_ROOM
    texts = ((k, label(k)) for k in range((stride - 1) // 2, count, stride))
    across = [(round(x[k], 1), text if len(text) <= room else text[: room - 1] + "…") for k, text in texts]
    ticks = _round_values(low, high, logarithmic)
    up = [
        (round(h, 1), f"1e{v:.0f}" if logarithmic else f"{v + 0.0:.7g}")
        for h, v in zip(height(ticks), ticks, strict=True)
        if h == h
    ]
    return Chart(title, paths, across, up)
