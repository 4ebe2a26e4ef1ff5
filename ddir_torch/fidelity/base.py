"""What the solver asks of a noise model, and how such models add up."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from torch import Tensor

from ..kernels.elementwise import Flags, Scalars, elementwise
from ..operators.base import Operator
from ..operators.least_squares import Fit, LeastSquares
from ..operators.preconditioner import Preconditioner
from .measurement import Measurement, select_rows

_SHORT_SEARCH = 4, 0.0


@dataclass(frozen=True)
class Estimate:
    """The current images. What they predict is worked out on first use, and only once.

    Given a preconditioner, a search from them has a fixed length, so it is smooth in the data.
    """

    operator: Operator
    image: Tensor
    near: Preconditioner | None = None

    @cached_property
    def predicted(self) -> Tensor:
        return self.operator(self.image)


class DataFidelity:
    """How data strays from G(u). As it stands, weighted least squares; subclasses add the rest.

    `a + b` applies a and then b. A fidelity never changes itself, and each tensor among its
    attributes has one row for each problem, or one for all.
    """

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple["DataFidelity", Measurement]:
        """Once, before the first step: estimate what is unknown, and set the weights and noise.

        The fidelity that it returns knows the estimates, so it fits other parts of the same
        pictures as well. `guess` holds the operator's first images.
        """
        return self, measurement

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        """In each step: the weights and data of the least squares that stand in for this term.

        That is iteratively reweighted least squares. It always gets the calibrated measurement.
        """
        return measurement

    def data_step(
        self,
        measurement: Measurement,
        start: Estimate,
        anchor: Tensor,
        damping: Tensor,
        gain: Tensor | None = None,
        warm_start: Tensor | None = None,
    ) -> tuple[Fit, Measurement]:
        """Minimise misfit(u) + damping·‖u − anchor‖², and return the reweighted measurement too.

        `gain` and `warm_start` guide a search, as in `LeastSquares`.
        """
        now = self.reweight(measurement, start)
        assert now.delta is not None
        task = LeastSquares(
            now.data,
            anchor,
            damping,
            start.image,
            tolerance=now.delta**2,
            weigh=now.weigh if now.is_weighted else None,
            weights=now.weights if now.nuisance is None else None,
            gain=gain,
            warm_start=warm_start,
            limits=None if start.near is None else _SHORT_SEARCH,
            near=start.near,
        )
        return start.operator.solve_least_squares(task), now

    def is_explained(self, measurement: Measurement, misfit: Tensor, tau: float) -> Tensor:
        """Whether to stop each problem. By default the discrepancy principle, √misfit ≤ τδ."""
        assert measurement.delta is not None
        return _discrepancy_principle(misfit, measurement.delta, tau)

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        """Once, after the last step: add the `faults` and `doubts` that the result shows."""
        return measurement

    @property
    def summary(self) -> str:
        """What a printed result says of it; empty if it found nothing to do."""
        return type(self).__name__ if type(self) is not DataFidelity else ""

    def __add__(self, other: "DataFidelity") -> "DataFidelity":
        return Sum([self, other]) if isinstance(other, DataFidelity) else NotImplemented

    def select(self, index: Tensor) -> Self:
        return select_rows(self, index)


@elementwise
def _discrepancy_principle(misfit: Scalars, delta: Scalars, tau: float) -> Flags:
    return misfit.sqrt() <= tau * delta


@dataclass(frozen=True, init=False)
class Sum(DataFidelity):
    """The terms in order. With none, it is plain least squares."""

    parts: tuple[DataFidelity, ...]

    def __init__(self, terms: Sequence[DataFidelity]) -> None:
        nested = (term.parts if type(term) is Sum else [term] for term in terms)
        parts = tuple(part for some in nested for part in some if type(part) is not DataFidelity)
        for part in parts:
            if type(part).data_step is not DataFidelity.data_step:
                raise TypeError(
                    f"{type(part).__name__} has its own data_step, which would ignore the other "
                    "terms of a sum; use it alone, or write it as reweight"
                )
        object.__setattr__(self, "parts", parts)

    def calibrate(
        self, operator: Operator, measurement: Measurement, guess: Tensor
    ) -> tuple[DataFidelity, Measurement]:
        calibrated = []
        for part in self.parts:
            part, measurement = part.calibrate(
                measurement.corrected(operator, guess), measurement, guess
            )
            calibrated.append(part)
        total = Sum(calibrated)
        return total if total.parts else DataFidelity(), measurement

    def reweight(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        for part in self.parts:
            measurement = part.reweight(measurement, estimate)
        return measurement

    def is_explained(self, measurement: Measurement, misfit: Tensor, tau: float) -> Tensor:
        """The last term that has a rule of its own decides."""
        for part in reversed(self.parts):
            if type(part).is_explained is not DataFidelity.is_explained:
                return part.is_explained(measurement, misfit, tau)
        return super().is_explained(measurement, misfit, tau)

    def review(self, measurement: Measurement, estimate: Estimate) -> Measurement:
        for part in self.parts:
            measurement = part.review(measurement, estimate)
        return measurement

    @property
    def summary(self) -> str:
        return ", ".join(part.summary for part in self.parts if part.summary)

    def select(self, index: Tensor) -> Self:
        return type(self)([part.select(index) for part in self.parts])
