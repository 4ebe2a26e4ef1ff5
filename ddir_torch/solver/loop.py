"""The one loop: it steps a batch, and takes each problem out when it stops."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..kernels.vectors import each
from ..operators.selection import Selection
from .method import Method, State
from .problem import Problem
from .result import RUNNING, Status

# A CPU solves this many pixels at a time, so that a step's images stay in its cache.
_CPU_BLOCK_PIXELS = 2**19


class Outcome(NamedTuple):
    image: Tensor
    misfit: Tensor
    iterations: Tensor
    status: Tensor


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
    stops_early: bool
    observers: Sequence[Observer]
    in_lockstep: bool  # whether a callback or the operator needs every problem at every step

    def run(self, problem: Problem, images: Tensor, everything: Selection) -> Outcome:
        outcome = Outcome(
            torch.empty_like(images, memory_format=torch.contiguous_format),
            torch.empty_like(problem.delta),
            torch.empty_like(everything.index),
            torch.empty_like(everything.index),
        )
        size = len(images)
        if images.is_cpu and not self.in_lockstep:
            size = max(_CPU_BLOCK_PIXELS // images[0].numel(), problem.operator._least_block())
        cuts = list(range(size, len(images) - size // 2, size))  # a short rest joins the last block
        for block in everything.index.tensor_split(cuts):
            for index, finished in self._solve(
                problem, images[block], replace(everything, index=block)
            ):
                for whole, part in zip(outcome, finished, strict=True):
                    whole[index] = part
        return outcome

    def _solve(
        self, whole: Problem, images: Tensor, selection: Selection
    ) -> Iterator[tuple[Tensor, Outcome]]:
        """Yield problems as they finish.

        A GPU is asked who has finished only now and then. Until it is, a problem that stopped goes
        on stepping, but `kept` holds its outcome, so the results do not depend on the interval.
        """
        method, interval = self.method, poll_interval(self.method, images.device)
        problem = whole._select(images, selection)
        state, kept = method.init(problem, images), None
        for k in itertools.count():
            status = self._status(problem, state, k)
            now = Outcome(state.image, state.misfit, torch.full_like(status, k), status)
            if kept is not None:
                now = _merge(kept.status == RUNNING, now, kept)
            for observe in self.observers:
                observe(Snapshot(k, selection.index, state, now.iterations == k))
            kept = now
            if k % interval == 0 or k == self.limit:
                kept, running = None, (now.status == RUNNING).tolist()
                if not any(running):
                    yield selection.index, now
                    return
                if not all(running):
                    going = _rows(running, True, status.device)
                    done = _rows(running, False, status.device)
                    yield selection.index[done], Outcome._make(part[done] for part in now)
                    state = state.select(going)
                    selection = replace(selection, index=selection.index[going])
                    problem = whole._select(state.image, selection)
            state = self._step(problem, state, k)

    def _status(self, problem: Problem, state: State, k: int) -> Tensor:
        if self.stops_early or k == self.limit:
            status = self.method.status(problem, state)
        else:
            status = torch.full_like(problem.delta, RUNNING, dtype=torch.long)
        if k == self.limit:
            status = status.masked_fill(status == RUNNING, Status.ITERATION_LIMIT)
        return torch.where(state.misfit < torch.inf, status, int(Status.NOT_FINITE))

    def _step(self, problem: Problem, state: State, k: int) -> State:
        if torch.is_grad_enabled():  # only the iterates are kept; each step's inside is redone
            return checkpoint(self.method.step, problem, state, k, use_reentrant=False)
        return self.method.step(problem, state, k)


def poll_interval(method: Method, device: torch.device) -> int:
    return 1 if device.type == "cpu" else method._steps_between_gpu_polls


def _merge(running: Tensor, now: Outcome, kept: Outcome) -> Outcome:
    return Outcome._make(
        torch.where(each(running, new), new, old) for new, old in zip(now, kept, strict=True)
    )


def _rows(flags: list[bool], wanted: bool, device: torch.device) -> Tensor:
    return torch.tensor([row for row, flag in enumerate(flags) if flag == wanted], device=device)
