"""Arithmetic on the ranges of a file's bytes. A range is (start, end), and does not include its end."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

Range = tuple[int, int]

# A gap between wanted ranges is fetched with them, to save a request, while that adds at most this share.
_SPARE_SHARE = 0.05
_WIDEST_GAP = 2**20  # bytes: about what one connection delivers in the time that a further request waits


def united(ranges: Iterable[Range]) -> list[Range]:
    """Sort ranges, and join those that touch.

    >>> united([(5, 7), (0, 2), (2, 3), (9, 9)])
    [(0, 3), (5, 7)]
    """
    joined: list[Range] = []
    for start, end in sorted(ranges):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        elif start < end:
            joined.append((start, end))
    return joined


def bridged(ranges: Iterable[Range]) -> list[Range]:
    """Unite ranges, and close the narrowest gaps between them, as far as that adds few bytes.

    >>> bridged([(0, 100), (102, 200), (300, 400)])
    [(0, 200), (300, 400)]
    """
    ranges = united(ranges)
    spare = _SPARE_SHARE * sum(end - start for start, end in ranges)
    gaps = sorted((after[0] - before[1], before[1]) for before, after in pairwise(ranges))
    for width, start in gaps:
        if width <= min(spare, _WIDEST_GAP):
            ranges.append((start, start + width))
            spare -= width
    return united(ranges)


def without(ranges: Iterable[Range], others: Iterable[Range]) -> Iterator[Range]:
    """Yield the parts of `ranges` that none of `others` covers.

    >>> list(without([(0, 10), (20, 30)], [(2, 4), (8, 25)]))
    [(0, 2), (4, 8), (25, 30)]
    """
    ahead = united(others)[::-1]
    for start, end in united(ranges):
        while ahead and ahead[-1][0] < end:
            if start < ahead[-1][0]:
                yield start, ahead[-1][0]
            start = max(start, ahead[-1][1])
            if start > end:
                break
            ahead.pop()
        if start < end:
            yield start, end
