"""Run serial, GIL-free kernels side by side, with results in a fixed order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUEUED_PER_THREAD = 4  # enough that one slow task does not leave the other threads idle


def ordered_map(function: Callable[[Task], Result], tasks: Iterable[Task], threads: int = 1) -> Iterator[Result]:
    """Yield `function(task)` in the order of `tasks`, holding only a few results at a time."""
    if threads <= 1:
        yield from map(function, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[Result]] = deque()
        for task in tasks:
            running.append(pool.submit(function, task))
            if len(running) > _QUEUED_PER_THREAD * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def read_ahead(items: Iterator[Result]) -> Generator[Result, None, None]:
    """Yield items, none of which is None, while a second thread makes the next. Close this if it is not used up.

    >>> list(read_ahead(iter("abc")))
    ['a', 'b', 'c']
    """
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = pool.submit(lambda: next(items, None))
            yield item


def chunks(count: int, size: int) -> list[slice]:
    """Cut `range(count)` into slices of `size`. The cuts never depend on the number of threads.

    >>> chunks(5, 3)
    [slice(0, 3, None), slice(3, 5, None)]
    """
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
