"""A centre's coordinates in words: dates as dates, and categories by their leading values."""

import datetime
import math
from collections.abc import Sequence

_EPOCH = datetime.datetime(1970, 1, 1)


def describe(
    kind: str, categories: Sequence[str | None], values: Sequence[float], peers: Sequence[float]
) -> str:
    """One input's part of a centre. `peers` are the values that it must be told apart from."""
    if kind == "category":
        leading = sorted(zip(values, categories, strict=True), key=lambda pair: -pair[0])[:2]
        return ", ".join(
            f"{'NULL' if name is None else name} {share:.0%}" for share, name in leading if share > 0.005
        )
    value, span = values[0], max(peers) - min(peers)
    if kind == "timestamp" and -6e10 < value < 2.5e11:
        moment = _EPOCH + datetime.timedelta(seconds=round(value))
        return moment.date().isoformat() if span > 30 * 86_400 else moment.isoformat(" ")
    if kind in ("time", "interval") and 0 <= value < 1e13:
        return str(datetime.timedelta(seconds=round(value)))
    size = min(abs(value), span or math.inf)  # three digits of the value, or of how the centres differ
    if not 1e-5 <= size <= abs(value) < 1e15:
        return f"{value:.3g}" if size == abs(value) else f"{value:.15g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(size)))}f}"
