"""Read, solve and write at the same time: one batch is in each stage."""

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from ddir_torch.batch.discovery import Job
from ddir_torch.batch.memory import Budget, is_out_of_memory
from ddir_torch.batch.outputs import Output, Outputs
from ddir_torch.batch.task import Problem, Solution, Task

_MOST_PAGES_IN_A_BATCH = 256


@dataclass
class _Page:
    """A page on its way through, or the error that ends its file."""

    output: Output
    index: int = 0
    problem: Problem | None = None
    solution: Solution | None = None
    before: np.ndarray | None = None
    error: Exception | None = None


class Pipeline:
    """Any error of one file is that file's alone. Only a full disk stops the others."""

    def __init__(self, task: Task, outputs: Outputs, budget: Budget) -> None:
        self._task, self._outputs, self._budget = task, outputs, budget
        self._display = outputs.display
        self._stopping = threading.Event()

    def run(self, jobs: list[Job]) -> None:
        begun = []
        for job in jobs:
            try:
                begun.append(self._outputs.begin(job, self._task))
            except Exception as error:
                self._outputs.fail(job, error)
        begun.sort(key=lambda output: output.source.output.page_shape)  # so that batches fill
        self._display.start(sum(output.page_work * len(output.missing) for output in begun))
        batches = self._batches(begun)
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            try:
                reading: Future[list[_Page]] = reader.submit(next, batches, [])
                writing: Future[None] = writer.submit(self._write, [])
                while batch := reading.result():
                    reading = reader.submit(next, batches, [])
                    self._solve([page for page in batch if page.problem and not page.output.failed])
                    writing.result()
                    writing = writer.submit(self._write, batch)
                writing.result()
            finally:
                self._stopping.set()
                self._display.stop()

    def _pages(self, outputs: list[Output]) -> Iterator[_Page]:
        for output in outputs:
            indices = sorted(output.missing)
            try:
                for index, problem in zip(indices, output.source.problems(indices), strict=True):
                    if self._stopping.is_set():
                        return
                    if output.failed:
                        break
                    yield _Page(output, index, problem)
            except Exception as error:
                yield _Page(output, error=error)

    def _batches(self, outputs: list[Output]) -> Iterator[list[_Page]]:
        batch: list[_Page] = []
        key = None
        for page in self._pages(outputs):
            if page.problem and batch and page.problem.key != key:
                yield batch
                batch = []
            batch.append(page)
            if page.problem:
                key = page.problem.key
                if len(batch) >= self._batch_size(page.problem):
                    yield batch
                    batch = []
        if batch:
            yield batch

    def _batch_size(self, problem: Problem) -> int:
        return max(1, min(self._budget.values // problem.values, _MOST_PAGES_IN_A_BATCH))

    def _solve(self, pages: list[_Page]) -> None:
        """Give every page a solution or an error, halving the batch when it fails."""
        problems = [page.problem for page in pages if page.problem]
        if not problems:
            return
        size = self._batch_size(problems[0])
        if len(pages) <= size:
            error = self._attempt(pages, problems)
            if error is None:
                return
            if is_out_of_memory(error) and (len(pages) > 1 or self._task.can_split(problems[0])):
                self._budget.halve(min(len(pages) * problems[0].values, self._budget.values))
                torch.cuda.empty_cache()
                self._display.say("out of memory; going on with half as much at a time")
            elif len(pages) == 1:
                pages[0].error = error
                self._display.advance(pages[0].output.page_work)
                return
            size = max(1, len(pages) // 2)
        for start in range(0, len(pages), size):
            self._solve(pages[start : start + size])

    def _attempt(self, pages: list[_Page], problems: list[Problem]) -> Exception | None:
        work, shown = sum(page.output.page_work for page in pages), 0.0

        def advance(fraction: float) -> None:
            nonlocal shown
            shown += fraction
            self._display.advance(fraction * work)

        try:
            solutions = self._task.solve(problems, advance)
            for page, problem, solution in zip(pages, problems, solutions, strict=True):
                page.solution = solution
                if self._outputs.plot and page.index == page.output.plotted_page:
                    page.before = self._task.picture_before(problem)
        except Exception as error:
            advance(-shown)
            return error.with_traceback(None)  # the frames hold the batch's tensors
        advance(1 - shown)
        return None

    def _write(self, batch: list[_Page]) -> None:
        for page in batch:
            if page.output.failed:
                continue
            if page.solution and not page.error:
                try:
                    self._outputs.add(page.output, page.index, page.solution, page.before)
                except OSError:
                    raise
                except Exception as error:
                    page.error = error
            if page.error:
                page.output.failed = True
                self._outputs.fail(page.output.job, page.error)
