"""Read, solve and write at the same time: one batch is in each stage."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np
import torch

from ddir_torch.batch.memory import Budget, is_out_of_memory
from ddir_torch.batch.results.outputs import Output, Outputs, cause_of, is_disk_full
from ddir_torch.batch.task import Deferred, Problem, Solution, Task
from ddir_torch.batch.transfer import thread_on


@dataclass
class _Part:
    """A part on its way through, or the error that ends its file."""

    output: Output
    index: int = 0
    problem: Problem | None = None
    solution: Solution | Deferred | None = None
    before: np.ndarray | None = None
    error: Exception | None = None


class Pipeline:
    """Any error of one file is that file's alone. Only a full disk stops the others."""

    def __init__(self, task: Task, outputs: Outputs, budget: Budget) -> None:
        self._task, self._outputs, self._budget = task, outputs, budget
        self._display = outputs.display
        self._stopping = threading.Event()

    def run(self, begun: list[Output]) -> None:
        # Sorted, so that batches fill.
        begun = sorted(begun, key=lambda output: output.source.output.page_shape)
        self._display.start(sum(output.part_work * len(output.missing) for output in begun))
        batches = self._batches(begun)
        device = torch.device(self._outputs.device)
        with thread_on(device) as reader, thread_on(device) as writer:
            try:
                reading: Future[list[_Part]] = reader.submit(next, batches, [])
                writing: Future[None] = writer.submit(self._write, [])
                while batch := reading.result():
                    reading = reader.submit(next, batches, [])
                    self._solve([part for part in batch if part.problem and not part.output.failed])
                    writing.result()
                    writing = writer.submit(self._write, batch)
                writing.result()
            finally:
                self._stopping.set()
                self._display.stop()

    def _parts(self, outputs: list[Output]) -> Iterator[_Part]:
        for output in outputs:
            indices = sorted(sorted(output.missing), key=output.source.order)
            try:
                for index, problem in zip(indices, output.source.problems(indices), strict=True):
                    if self._stopping.is_set():
                        return
                    if output.failed:
                        break
                    checkpoints = output.spool.checkpoints(index)
                    yield _Part(output, index, replace(problem, checkpoints=checkpoints))
            except Exception as error:
                yield _Part(output, error=error)

    def _batches(self, outputs: list[Output]) -> Iterator[list[_Part]]:
        batch: list[_Part] = []
        key = None
        for part in self._parts(outputs):
            if part.problem and batch and part.problem.key != key:
                yield batch
                batch = []
            batch.append(part)
            if part.problem:
                key = part.problem.key
                if len(batch) >= self._budget.batch_size(
                    part.problem.values, part.problem.together
                ):
                    yield batch
                    batch = []
        if batch:
            yield batch

    def _solve(self, parts: list[_Part]) -> None:
        """Give every part a solution or an error, halving the batch when it fails."""
        problems = [part.problem for part in parts if part.problem]
        if not problems:
            return
        size = self._budget.batch_size(problems[0].values, problems[0].together)
        if len(parts) <= size:
            error = self._attempt(parts, problems)
            if error is None:
                return
            if is_out_of_memory(error) and (len(parts) > 1 or self._task.can_split(problems[0])):
                self._budget.halve(len(parts) * problems[0].values)
                torch.cuda.empty_cache()
                self._display.say("out of memory; going on with half as much at a time")
            elif len(parts) == 1:
                parts[0].error = error
                self._display.advance(parts[0].output.part_work)
                return
            size = max(1, len(parts) // 2)
        for start in range(0, len(parts), size):
            self._solve(parts[start : start + size])

    def _attempt(self, parts: list[_Part], problems: list[Problem]) -> Exception | None:
        work, shown = sum(part.output.part_work for part in parts), 0.0

        def advance(fraction: float) -> None:
            nonlocal shown
            shown += fraction
            self._display.advance(fraction * work)

        try:
            solutions = self._task.solve(problems, advance)
            for part, problem, solution in zip(parts, problems, solutions, strict=True):
                part.solution = solution
                if self._outputs.plot and part.index == part.output.layout.shown:
                    part.before = self._task.picture_before(problem)
        except Exception as error:
            if isinstance(error, OSError) and is_disk_full(error):  # by its checkpoints
                raise
            advance(-shown)
            return error.with_traceback(None)  # the frames hold the batch's tensors
        advance(1 - shown)
        return None

    def _write(self, batch: list[_Part]) -> None:
        for part in batch:
            if part.output.failed:
                continue
            if part.solution and not part.error:
                try:
                    solution = part.solution() if callable(part.solution) else part.solution
                    part.solution = None  # it may hold the device's memory
                    self._outputs.add(part.output, part.index, solution, part.before)
                except OSError:
                    raise
                except Exception as error:
                    part.error = error
            if part.error:
                part.output.failed = True
                self._outputs.fail(part.output.job, cause_of(part.error))
