"""Draw the report's charts with matplotlib, each as a PNG image in a data URL.

The charts contain none of the user's names or values. Those are left to the HTML, because a browser has fonts
for every script, and matplotlib would read `$` as the start of a formula.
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
_GOLDEN_ANGLE = 0.382  # as a share of the colour wheel; steps of this size keep neighbours' hues far apart
_ERRORS_IN_95_PERCENT = 1.96  # standard errors on each side of a 95% interval
_MOST_TICKS = 12  # more labels would overlap
_MANY_CLUSTERS = 30  # beyond this, centres get small labels, and only if their cluster has a dot
_DOT_AREA, _LARGEST_DOT = 6.0, 20  # square points for one draw; no dot is larger than this many draws
_BINS = 60  # each a few pixels wide at the chart's size
_HIDDEN_TAIL = 0.001  # the share of the dots that may lie beyond each end of an axis
_MARGIN = 0.07  # of an axis's range, so that a centre's label at the edge is not cut off
_DPI = 170  # sharp on a dense screen, while the page stays small


def colours(k: int) -> list[str]:
    """Return a colour for each of k clusters: the palette first, and then hues a golden angle apart."""
    generated = []
    for i in range(k - len(_PALETTE)):
        hue = _GOLDEN_ANGLE * i % 1
        lightness = 0.34 + 0.06 * (i % 3)  # three shades, all dark enough for a white label
        generated.append(to_hex(colorsys.hls_to_rgb(hue, lightness, s=0.55)))
    return [*_PALETTE[:k], *generated]


def sizes(shares: np.ndarray, errors: np.ndarray) -> str:
    """Draw a bar for each cluster's share of the join, with a 95% interval from its standard error."""
    figure, k = _figure(4.2, 3.9), len(shares)
    axes = _axes(figure, 111, "Cluster", "Share of the join")
    axes.bar(range(k), shares, 0.7, color=colours(k))
    if errors.any():
        axes.errorbar(range(k), shares, _ERRORS_IN_95_PERCENT * errors, fmt="none", ecolor=_INK, elinewidth=1)
    axes.set(xlim=(-0.7, k - 0.3), ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _url(figure)


def projection(view: Projection) -> str:
    """Draw the projected rows and the numbered centres: a scatter plot, or a histogram for a single axis."""
    figure, flat = _figure(6.6, 3.9), len(view.axes) == 1
    axes = _axes(figure, 111, "Axis 1", "Share of the join" if flat else "Axis 2")
    if flat:
        _histogram(axes, view)
    else:
        _scatter(axes, view)
    k = len(view.centres)
    crowded = k > _MANY_CLUSTERS
    for cluster in np.unique(view.clusters) if crowded else range(k):
        badge = {"boxstyle": "circle,pad=0.25", "fc": colours(k)[cluster], "ec": "white"}
        place = (view.centres[cluster, 0], 0 if flat else view.centres[cluster, 1])
        style: dict[str, Any] = {"color": "white", "weight": "bold", "size": 5 if crowded else 9}
        axes.annotate(str(cluster), place, ha="center", va="center", bbox=badge, **style)
    return _url(figure)


def curve(scores: Sequence[Score], kept: int) -> str:
    """Plot cost, silhouette and Davies–Bouldin against k, marking the k `kept`. Return the image's URL."""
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
        axes.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True))
    return _url(figure)


def _scatter(axes: Axes, view: Projection) -> None:
    tints = np.array(colours(len(view.centres)))[view.clusters]
    areas = _DOT_AREA * np.minimum(view.counts, _LARGEST_DOT * view.counts / view.counts.max())
    axes.scatter(view.dots[:, 0], view.dots[:, 1], s=areas, c=tints, alpha=0.45, linewidths=0)
    axes.set(xlim=_limits(view, 0), ylim=_limits(view, 1))


def _histogram(axes: Axes, view: Projection) -> None:
    present, palette = np.unique(view.clusters), colours(len(view.centres))
    axes.hist(
        [view.dots[view.clusters == cluster, 0] for cluster in present],
        bins=_BINS,
        range=_limits(view, 0),
        weights=[view.counts[view.clusters == cluster] / view.counts.sum() for cluster in present],
        color=[palette[cluster] for cluster in present],
        histtype="stepfilled",
        stacked=True,
    )
    axes.set_ylim(bottom=-0.05 * axes.get_ylim()[1])  # room for the centres' labels on the baseline
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _limits(view: Projection, axis: int) -> tuple[float, float]:
    """Return an axis's range. It leaves out the farthest dots, which would squeeze the rest into a corner."""
    ends = np.quantile(np.repeat(view.dots[:, axis], view.counts), [_HIDDEN_TAIL, 1 - _HIDDEN_TAIL])
    shown = np.append(ends, view.centres[np.unique(view.clusters), axis])
    margin = _MARGIN * np.ptp(shown) or 1.0
    return shown.min() - margin, shown.max() + margin


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained", facecolor="white")


def _axes(figure: Figure, place: int, x_label: str, y_label: str) -> Axes:
    """Add a panel in the report's style, at matplotlib's three-digit subplot position `place`."""
    axes = figure.add_subplot(place, facecolor="white", axisbelow=True)
    axes.spines[:].set_visible(False)
    axes.grid(axis="y", color=_RULE)
    axes.tick_params(length=0, labelsize=8, colors=_MUTED)
    axes.set_xlabel(x_label, size=9, color=_MUTED)
    axes.set_ylabel(y_label, size=9, color=_MUTED)
    return axes


def _url(figure: Figure) -> str:
    """Encode a figure as a data URL. It is PNG, since repeatable SVG needs matplotlib's global settings."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()
