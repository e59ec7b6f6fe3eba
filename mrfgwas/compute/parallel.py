"""One pool of threads for all numeric work.

Callers cut their work into pieces whose size does not depend on the thread count, and BLAS runs
on one thread inside each piece. Sums then have one order, and results are the same to the bit.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# A worker thread starts with the default, so nested maps run inline and cannot deadlock.
_pool: ContextVar[tuple[ThreadPoolExecutor | None, int]] = ContextVar("pool", default=(None, 1))


@contextmanager
def use_threads(n_threads: int) -> Iterator[None]:
    """Let `thread_map` use this many threads. Outside such a block it uses one."""
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before it can be limited)

    with threadpool_limits(1), ThreadPoolExecutor(n_threads) as executor:
        token = _pool.set((executor if n_threads > 1 else None, n_threads))
        try:
            yield
        finally:
            _pool.reset(token)
            executor.shutdown(cancel_futures=True)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `function(item)` in the order of `items`, with only a few results held at once."""
    executor, n_threads = _pool.get()
    if executor is None:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    for item in items:
        pending.append(executor.submit(function, item))
        if len(pending) > 2 * n_threads:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def spans(length: int, size: int) -> list[slice]:
    """Cut `range(length)` into consecutive slices of at most `size`."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
