"""Progress on a terminal. Nothing is shown where standard error is not one, or for work that is soon over."""

from __future__ import annotations

import logging
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

activity = logging.getLogger("posdsl.progress")  # what is being done now
notices = logging.getLogger("posdsl.notices")  # what a user should hear before waiting
_bars = 0  # that are open


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def track(items: Iterable[Item], total: int | None, description: str) -> Iterator[Item]:
    """The items, with a bar; but only the outermost loop gets one."""
    global _bars
    if _bars or not _on_terminal():
        yield from items
        return
    from tqdm import tqdm

    _bars += 1
    try:
        with tqdm(items, description, total, leave=False, delay=0.5) as bar:
            yield from bar
    finally:
        _bars -= 1


class _StatusLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.text, self.shown, self.done = "Reading the spec and the data", False, threading.Event()
        self.said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == activity.name:
            self.text = record.getMessage()
        elif record.getMessage() not in self.said:
            self.said.add(record.getMessage())
            self.clear()
            print(f"note: {record.getMessage()}", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self.shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self.shown = False

    def run(self) -> None:
        start = time.monotonic()
        while not self.done.wait(0.25):
            if not _bars and (seconds := time.monotonic() - start) > 1.5:
                line = f"{self.text} ... {seconds:.0f} s"[: shutil.get_terminal_size().columns - 1]
                print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
                self.shown = True


@contextmanager
def status_line() -> Iterator[set[str]]:
    """Print notices as they come, and keep a line that says what is going on. Yields the notices so far."""
    line, logger = _StatusLine(), logging.getLogger("posdsl")
    level, thread = logger.level, threading.Thread(target=line.run, daemon=True)
    logger.addHandler(line)
    logger.setLevel(logging.INFO)
    if _on_terminal():
        thread.start()
    try:
        yield line.said
    finally:
        line.done.set()
        if thread.is_alive():
            thread.join()
        line.clear()
        logger.removeHandler(line)
        logger.setLevel(level)
