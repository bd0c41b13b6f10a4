"""Make many requests at once, since each spends most of its time waiting for the store."""

from collections import deque
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue
from threading import Thread
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_WAIT_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits, so each wait is short


def in_parallel(request: Callable[[T], R], items: Sequence[T], threads: int) -> list[R]:
    """Return `request(item)` for each item. The first failure, or Ctrl-C, is raised at once.

    Requests that are under way are then abandoned. A `ThreadPoolExecutor` would wait for them, at the latest
    when Python exits, and a stalled one takes many seconds to time out.

    >>> in_parallel(abs, [-1, 2, -3], threads=2)
    [1, 2, 3]
    """
    if min(threads, len(items)) <= 1:
        return list(map(request, items))
    waiting, results = deque(enumerate(items)), {}
    outcomes: SimpleQueue[BaseException | None] = SimpleQueue()

    def work() -> None:
        while True:
            try:
                position, item = waiting.popleft()
            except IndexError:
                return outcomes.put(None)
            try:
                results[position] = request(item)
            except BaseException as error:
                return outcomes.put(error)

    running = min(threads, len(items))
    try:
        for _ in range(running):
            Thread(target=work, daemon=True).start()
        while running:
            try:
                if error := outcomes.get(timeout=_WAIT_SECONDS):
                    raise error
            except Empty:
                continue
            running -= 1
    finally:
        waiting.clear()
    return [results[position] for position in range(len(items))]
