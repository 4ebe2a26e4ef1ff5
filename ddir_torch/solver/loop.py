"""The one loop: it steps a batch, and takes each problem out when it stops."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..kernels.buffers import reusing_memory
from ..kernels.elementwise import Counts, Samples, Scalars, elementwise
from ..operators.selection import Selection
from .method import Method, State
from .problem import Problem
from .result import RUNNING, Status

# A CPU solves this many pixels at a time, a balance of its cache against the cost of Python.
_CPU_BLOCK_PIXELS = 2**20


class Progress(NamedTuple):
    image: Tensor
    misfit: Tensor
    iterations: Tensor
    status: Tensor


class Outcome(NamedTuple):
    """A `Progress` at its end, and the noise that held then."""

    image: Tensor
    misfit: Tensor
    iterations: Tensor
    status: Tensor
    noise_std: Tensor
    delta: Tensor
    is_noise_bound: Tensor

    @classmethod
    def blank(cls, images: Tensor) -> "Outcome":
        kinds = images.dtype, torch.long, torch.long, images.dtype, images.dtype, torch.bool
        numbers = (images.new_empty(len(images), dtype=kind) for kind in kinds)
        return cls(torch.empty_like(images, memory_format=torch.contiguous_format), *numbers)


class Snapshot(NamedTuple):
    """The problems at `index` after k updates. Those not `live` had stopped before."""

    k: int
    index: Tensor  # type: ignore[assignment]
    state: State
    live: Tensor


Observer = Callable[[Snapshot], None]


@dataclass(frozen=True)
class Loop:
    method: Method
    limit: int
    in_lockstep: bool  # whether a callback or the operator needs every problem at every step
    stops_early: bool = True
    observers: Sequence[Observer] = ()

    @reusing_memory()
    def run(self, problem: Problem, images: Tensor, selection: Selection, outcome: Outcome) -> None:
        """Solve the selected problems, from their `images`, into their rows of `outcome`."""
        size, rows = len(images), selection.index
        if images.is_cpu and not self.in_lockstep:
            size = max(_CPU_BLOCK_PIXELS // images[0].numel(), problem.operator.least_block())
        cuts = list(range(size, len(rows) - size // 2, size))  # a short rest joins the last
        for block in rows.tensor_split(cuts):
            self._fill(outcome, problem, images, replace(selection, index=block))

    def _fill(self, outcome: Outcome, problem: Problem, images: Tensor, block: Selection) -> None:
        """Solve a block into `outcome`, in halves if the GPU's memory runs out."""
        try:
            first = images if len(block.index) == len(images) else images[block.index]
            for index, finished in self._solve(problem, first, block):
                for whole, part in zip(outcome, finished, strict=True):
                    whole[index] = part
            return
        except torch.OutOfMemoryError:
            if self.in_lockstep or len(block.index) == 1:
                raise
        for half in block.index.tensor_split(2):  # only here has the error let go of its tensors
            self._fill(outcome, problem, images, replace(block, index=half))

    def _solve(
        self, whole: Problem, images: Tensor, selection: Selection
    ) -> Iterator[tuple[Tensor, Outcome]]:
        """Yield problems as they finish.

        A GPU is asked who has finished only now and then. Until it is, a problem that stopped goes
        on stepping, but `kept` holds its outcome, so the results do not depend on the interval.
        """
        interval, problem = (
            poll_interval(self.method, images.device),
            whole.select(images, selection),
        )
        state = self.method.init(problem, images)
        now = self._observed(problem, state, selection, 0, None)
        for k in itertools.count(0, interval):
            running = [status == RUNNING for status in now.status.tolist()]
            if not any(running):
                yield selection.index, self._outcome(problem, state, now)
                return
            if not all(running):
                going = _rows(running, True, images.device)
                done = _rows(running, False, images.device)
                outcome = self._outcome(problem, state, now)
                yield selection.index[done], Outcome._make(part[done] for part in outcome)
                state = state.select(going)
                selection = replace(selection, index=selection.index[going])
                problem = whole.select(state.image, selection)
            steps = range(k, min(k + interval, self.limit))
            state, now = self._advance(problem, state, selection, steps)

    def _advance(
        self, problem: Problem, state: State, selection: Selection, steps: range
    ) -> tuple[State, Progress]:
        kept = None
        for k in steps:
            state = self._step(problem, state, k)
            kept = self._observed(problem, state, selection, k + 1, kept)
        assert kept is not None
        return state, kept

    def _observed(
        self, problem: Problem, state: State, selection: Selection, k: int, kept: Progress | None
    ) -> Progress:
        now = self._progress(problem, state, k, kept)
        for observe in self.observers:
            observe(Snapshot(k, selection.index, state, now.iterations == k))
        return now

    def _outcome(self, problem: Problem, state: State, now: Progress) -> Outcome:
        seen = self.method._measurement(problem, state)
        assert seen.noise_std is not None
        assert seen.delta is not None
        is_bound = seen.is_level_bound
        is_bound = torch.zeros_like(now.status, dtype=torch.bool) if is_bound is None else is_bound
        return Outcome(*now, seen.noise_std, seen.delta, is_bound)

    def _progress(self, problem: Problem, state: State, k: int, kept: Progress | None) -> Progress:
        is_last = k == self.limit
        status = self.method.status(problem, state) if self.stops_early or is_last else None
        now = state.misfit, status, k, int(Status.ITERATION_LIMIT) if is_last else RUNNING
        if kept is None:
            return Progress(state.image, state.misfit, *_progress(*now))
        return Progress(*_progress_unless_stopped(state.image, *now, *kept))

    def _step(self, problem: Problem, state: State, k: int) -> State:
        if torch.is_grad_enabled():  # only the iterates are kept; each step's inside is redone
            return checkpoint(self.method.step, problem, state, k, use_reentrant=False)
        return self.method.step(problem, state, k)


def poll_interval(method: Method, device: torch.device) -> int:
    return 1 if device.type == "cpu" else method._steps_between_gpu_polls


def _final_status(misfit: Tensor, status: Tensor | None, otherwise: float) -> Tensor:
    known = otherwise if status is None else status.masked_fill(status == RUNNING, otherwise)
    return torch.where(misfit < torch.inf, known, int(Status.NOT_FINITE))


@elementwise
def _progress(
    misfit: Scalars, status: Counts | None, k: float, otherwise: float
) -> tuple[Counts, Counts]:
    """The iterations and the status, which is `otherwise` where the method would go on."""
    return torch.full_like(misfit, k), _final_status(misfit, status, otherwise)


@elementwise
def _progress_unless_stopped(
    image: Samples,
    misfit: Scalars,
    status: Counts | None,
    k: float,
    otherwise: float,
    kept_image: Samples,
    kept_misfit: Scalars,
    kept_iterations: Counts,
    kept_status: Counts,
) -> tuple[Samples, Scalars, Counts, Counts]:
    is_running = kept_status == RUNNING
    return (
        torch.where(is_running, image, kept_image),
        torch.where(is_running, misfit, kept_misfit),
        torch.where(is_running, k, kept_iterations),
        torch.where(is_running, _final_status(misfit, status, otherwise), kept_status),
    )


def _rows(flags: list[bool], wanted: bool, device: torch.device) -> Tensor:
    return torch.tensor([row for row, flag in enumerate(flags) if flag == wanted], device=device)
