"""Progress of long work. It goes to the log; the command line may show a bar instead."""

import threading
import time
from collections.abc import Callable

from wuc_cli.record import logger

_SECONDS_BETWEEN_LINES = 15.0


class Progress:
    """Counts finished work from any thread."""

    # Set by the command line on a terminal: called with this object after every change.
    display: Callable[["Progress"], None] | None = None

    def __init__(self, title: str, total: int) -> None:
        self.title, self.total, self.done, self.closed = title, max(total, 1), 0.0, False
        self._lock = threading.Lock()
        # Time and work at the first step: reading and compiling before it say nothing of the pace.
        self._first: tuple[float, float] | None = None
        self._next_line = time.monotonic() + 2

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self.closed = True
        if Progress.display:
            Progress.display(self)

    def __str__(self) -> str:
        share = min(self.done / self.total, 1)
        if self._first is None or self.done <= self._first[1]:
            return f"{self.title}: {share:.0%}"
        pace = (time.monotonic() - self._first[0]) / (self.done - self._first[1])
        seconds = pace * max(self.total - self.done, 0)
        left = f"{max(seconds, 1):.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
        return f"{self.title}: {share:.0%}, about {left} left"

    def advance(self, count: float = 1) -> None:
        with self._lock:
            self.done += count
            self._first = self._first or (time.monotonic(), self.done)
            if Progress.display:
                Progress.display(self)
            elif time.monotonic() >= self._next_line and self._first[1] < self.done < self.total:
                self._next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
                logger.info("%s", self, extra={"label": "progress"})
