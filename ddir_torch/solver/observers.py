"""Ways to watch the loop: a history, a callback and a progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..kernels.vectors import each, squared_distance, squared_norm
from ..operators.base import Map
from .loop import Observer, Snapshot
from .result import History


class HistoryRecorder:
    """Rows are residual, μ, λ and error. The table doubles as it fills."""

    def __init__(self, delta: Tensor, truth: Tensor | None, frame: Map) -> None:
        self._table = delta.new_zeros(4, len(delta), 64)
        self._truth, self._frame = truth, frame

    @torch.no_grad()
    def __call__(self, snapshot: Snapshot) -> None:
        k, index, state, _ = snapshot
        if k == self._table.shape[-1]:
            self._table = torch.cat([self._table, torch.zeros_like(self._table)], -1)
        rows = [state.misfit.sqrt(), state.mu, state.lam]
        if self._truth is not None:
            truth = self._truth[index]
            error = squared_distance(self._frame(state.image), truth) / squared_norm(truth)
            rows.append(error.sqrt())
        self._table[: len(rows), index, k] = torch.stack(rows)

    def history(self, iterations: Tensor, batch: tuple[int, ...], lam_is_sigma: bool) -> History:
        steps = torch.arange(int(iterations.max()) + 1, device=iterations.device)
        held = self._table.gather(2, torch.minimum(steps, iterations[:, None]).expand(4, -1, -1))
        weights = held[1:3, :, 1:].masked_fill(steps[1:] > iterations[:, None], 0)
        residual, error = held[::3].reshape(2, *batch, len(steps))
        mu, lam = weights.reshape(2, *batch, len(steps) - 1)
        sigma = lam if lam_is_sigma else None
        return History(residual, mu, lam, None if self._truth is None else error, sigma)


def reporting_to(
    callback: Callable[[int, Tensor], object], images: Tensor, finish: Map
) -> Observer:
    """Call `callback(k, images)` after each update. Stopped problems show their result."""

    def observe(snapshot: Snapshot) -> None:
        nonlocal images
        k, index, state, live = snapshot
        images = images.index_copy(
            0, index, torch.where(each(live, images), state.image, images[index])
        )
        if k and live.any():
            callback(k, finish(images).detach().clone())

    return observe


@contextmanager
def progress_bar(problems: int, limit: int) -> Iterator[Observer]:
    """Counts steps against the limit; a problem that stops is credited with the rest."""
    from rich.console import Console
    from rich.progress import Progress

    started = running = 0

    with Progress(console=Console(stderr=True)) as bar:
        task = bar.add_task("Reconstructing", total=problems * (limit + 1))

        def observe(snapshot: Snapshot) -> None:
            nonlocal started, running
            running = len(snapshot.index)
            started += running if snapshot.k == 0 else 0
            bar.update(task, completed=(started - running) * (limit + 1) + running * snapshot.k)

        yield observe
        bar.update(task, completed=problems * (limit + 1))
