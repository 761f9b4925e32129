"""Work through many blocks on a few threads, in order and with progress. No result depends on the number of threads."""

from __future__ import annotations

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Block = TypeVar("Block")
Value = TypeVar("Value")

_MOST_THREADS = 8  # each holds a block, and more would only wait for memory
_FEW_BLOCKS = 8  # which are not worth a thread or a message


def thread_count() -> int:
    """As many as BLAS would use."""
    asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(int(asked) or cores if asked.isdecimal() else cores, cores, _MOST_THREADS)


def each_block(work: Callable[[Block], Value], blocks: Sequence[Block], activity: str) -> Iterator[Value]:
    if len(blocks) <= _FEW_BLOCKS:
        yield from map(work, blocks)
        return
    progress, threads = logging.getLogger("posdsl.progress"), thread_count()
    running: deque[Future[Value]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for done in range(len(blocks)):
            running.extend(pool.submit(work, block) for block in blocks[done + len(running) : done + 2 * threads])
            progress.info("%s: %d%%", activity, 100 * done // len(blocks))
            yield running.popleft().result()
