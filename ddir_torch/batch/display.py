"""Messages and the progress bar, on standard error."""

import time
from collections.abc import Callable
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from ddir_torch.batch.ranks import Ranks
from ddir_torch.io import plain

_SECONDS_BETWEEN_LOG_LINES = 60


class Display:
    """A live bar on a terminal. In a log, or from several ranks, a line every minute.

    Given a function as `progress`, it prints nothing, and calls that with the share that is done.
    """

    def __init__(self, progress: bool | Callable[[float], object], ranks: Ranks) -> None:
        self._listener = progress if callable(progress) else None
        enabled = bool(progress) and self._listener is None
        self._console = Console(stderr=True, quiet=not enabled)
        self._prefix = f"rank {ranks.rank}: " if ranks.count > 1 else ""
        self._is_live = enabled and self._console.is_terminal and ranks.count == 1
        columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}")
        self._bar = Progress(*columns, console=self._console, transient=True)
        self._task = self._bar.add_task("estimating the time left")
        self._total = self._done = self._started = self._logged = 0.0

    def say(self, message: str) -> None:
        # Console.out reads no markup or emoji codes, so file names stay as they are.
        self._console.out(self._prefix + plain(message), highlight=False)

    def start(self, total_work: float) -> None:
        self._total = total_work
        self._started = self._logged = time.monotonic()
        if self._is_live:
            self._bar.start()

    def advance(self, work: float) -> None:
        self._done += work
        if self._listener:
            self._listener(min(1, self._done / self._total))
        if self._done <= 0:
            return
        now, fraction = time.monotonic(), min(1, self._done / self._total)
        left = f"{timedelta(seconds=round((now - self._started) * (1 / fraction - 1)))} left"
        self._bar.update(self._task, completed=100 * fraction, description=left)
        if not self._is_live and now - self._logged > _SECONDS_BETWEEN_LOG_LINES:
            self._logged = now
            self.say(f"{fraction:.0%} done, {left}")

    def stop(self) -> None:
        if self._is_live:
            self._bar.stop()
