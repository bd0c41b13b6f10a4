"""The charts, as data URLs.

They hold no text of the user's. That is left to the browser, which has every script's font and
gives `$` no meaning.
"""

import base64
import colorsys
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from relsql.model.model import Score
from relsql.report.projection import Projection

_INK, _MUTED, _RULE = "#1c2430", "#5d6877", "#e3e7ed"
_PALETTE = ("#2f6db5", "#d9730d", "#1f9273", "#c73e5a", "#7d5bbe", "#8c6239", "#1695b3", "#c457a8", "#7d8a1e")


def colours(k: int) -> list[str]:
    """Past the palette, hues a golden angle apart."""
    more = [to_hex(colorsys.hls_to_rgb(0.382 * i % 1, 0.34 + 0.06 * (i % 3), 0.55)) for i in range(k)]
    return [*_PALETTE, *more][:k]


def sizes(shares: np.ndarray, errors: np.ndarray) -> str:
    figure, k = _figure(4.2, 3.9), len(shares)
    axes = _axes(figure, 111, "Cluster", "Share of the join")
    axes.bar(range(k), shares, 0.7, color=colours(k))
    if errors.any():
        axes.errorbar(range(k), shares, 1.96 * errors, fmt="none", ecolor=_INK, elinewidth=1)
    axes.set(xlim=(-0.7, k - 0.3), ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _url(figure)


def projection(view: Projection) -> str:
    figure, flat = _figure(6.6, 3.9), len(view.axes) == 1
    axes = _axes(figure, 111, "Axis 1", "Share of the join" if flat else "Axis 2")
    (_histogram if flat else _scatter)(axes, view)
    k = len(view.centres)
    for cluster in np.unique(view.clusters) if k > 30 else range(k):
        ring = {"boxstyle": "circle,pad=0.25", "fc": colours(k)[cluster], "ec": "white"}
        place = (view.centres[cluster, 0], 0 if flat else view.centres[cluster, 1])
        style: dict[str, Any] = {"color": "white", "weight": "bold", "size": 9 if k <= 30 else 5}
        axes.annotate(str(cluster), place, ha="center", va="center", bbox=ring, **style)
    return _url(figure)


def curve(scores: Sequence[Score], kept: int) -> str:
    figure, ks = _figure(10.8, 2.6), [score.k for score in scores]
    panels = {
        "inertia": "Cost, as a share of the highest",
        "silhouette": "Simplified silhouette (higher is better)",
        "davies_bouldin": "Davies–Bouldin (lower is better)",
    }
    for place, (name, title) in enumerate(panels.items(), start=131):
        axes = _axes(figure, place, "k", "")
        values = np.array([getattr(score, name) for score in scores], dtype=float)
        if name == "inertia":
            values /= np.max(values) or 1.0
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        axes.set_title(title, loc="left", size=9, color=_INK)
        axes.axvline(kept, color=_PALETTE[1], linestyle="--", linewidth=1)
        axes.plot(ks, values, "o-", color=_PALETTE[0], markersize=4)
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True))
    return _url(figure)


def _scatter(axes: Axes, view: Projection) -> None:
    tints = np.array(colours(len(view.centres)))[view.clusters]
    areas = np.minimum(view.counts * 6.0, 6 * 20 * view.counts / view.counts.max())
    axes.scatter(view.dots[:, 0], view.dots[:, 1], s=areas, c=tints, alpha=0.45, linewidths=0)
    axes.set(xlim=_limits(view, 0), ylim=_limits(view, 1))


def _histogram(axes: Axes, view: Projection) -> None:
    present, palette = np.unique(view.clusters), colours(len(view.centres))
    axes.hist(
        [view.dots[view.clusters == cluster, 0] for cluster in present],
        bins=60,
        range=_limits(view, 0),
        weights=[view.counts[view.clusters == cluster] / view.counts.sum() for cluster in present],
        color=[palette[cluster] for cluster in present],
        histtype="stepfilled",
        stacked=True,
    )
    axes.set_ylim(bottom=-0.05 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _limits(view: Projection, axis: int) -> tuple[float, float]:
    """All but the farthest dots, which would squeeze the rest into a corner."""
    ends = np.quantile(np.repeat(view.dots[:, axis], view.counts), [0.001, 0.999])
    shown = np.append(ends, view.centres[np.unique(view.clusters), axis])
    margin = 0.07 * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained", facecolor="white")


def _axes(figure: Figure, place: int, across: str, up: str) -> Axes:
    axes = figure.add_subplot(place, facecolor="white", axisbelow=True)
    axes.spines[:].set_visible(False)
    axes.grid(axis="y", color=_RULE)
    axes.tick_params(length=0, labelsize=8, colors=_MUTED)
    axes.set_xlabel(across, size=9, color=_MUTED)
    axes.set_ylabel(up, size=9, color=_MUTED)
    return axes


def _url(figure: Figure) -> str:
    """PNG, since SVG output is only repeatable through matplotlib's global settings."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=170, facecolor="white", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
