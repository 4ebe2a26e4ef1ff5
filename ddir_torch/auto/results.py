"""From the solver's flat batch back to the caller's shapes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..fidelity.base import DataFidelity, Sum
from ..fidelity.measurement import Measurement
from ..kernels.vectors import root
from ..operators.base import Operator
from ..operators.selection import Selection
from ..solver.loop import Outcome
from ..solver.result import Choice, Result, Status
from .plan import Plan
from .shapes import as_complex


@dataclass(frozen=True)
class Layout:
    """`data` is the caller's, and `kept` marks where in its flat form, `given`, it is the image."""

    operator: Operator
    batch: Selection
    data: Tensor
    is_complex: bool
    given: Tensor
    kept: Tensor | None

    def unflatten(self, values: Tensor) -> Tensor:
        values = values.expand(self.batch.total, *values.shape[1:])
        values = values.reshape(*self.batch.batch, *values.shape[1:])
        return values.squeeze(0) if self.data.ndim == self.batch.spatial_ndim else values

    def images(self, unknowns: Tensor) -> Tensor:
        images = self.operator.crop_margins(unknowns)
        images = images if self.kept is None else torch.where(self.kept, self.given, images)
        images = as_complex(images) if self.is_complex else images.to(self.data.real.dtype)
        return self.unflatten(images).contiguous()

    def result(
        self,
        plans: list[Plan],
        outcome: Outcome,
        reviewed: Measurement,
        support: Tensor | None,
    ) -> Result:
        batch, fidelity = self.batch.batch, plans[0].problem.fidelity
        chosen: dict[Choice, Tensor] = {}
        for one in plans:
            others = chosen.get(one.choice, torch.zeros_like(outcome.is_noise_bound))
            chosen[one.choice] = others.flatten().index_fill(0, one.rows, True).view(batch)
        if support is not None:
            support = self.operator.crop_margins(support)
            support = torch.logical_or(*support.chunk(2, 1)) if self.is_complex else support
        result = Result(
            image=self.images(outcome.image),
            iterations=outcome.iterations.view(batch),
            residual_norm=root(outcome.misfit).view(batch),
            delta=outcome.delta.view(batch),
            noise_std=outcome.noise_std.view(batch),
            status=outcome.status.view(batch),
            fidelity=Sum([]) if type(fidelity) is DataFidelity else fidelity,
            faults={name: self.unflatten(at) for name, at in reviewed.faults.items() if at.any()},
            doubts={cause: at.reshape(batch) for cause, at in reviewed.doubts.items() if at.any()},
            psf=None if reviewed.psf is None else self.unflatten(reviewed.psf),
            plan=chosen,
            estimates={n: x.reshape(*batch, *x.shape[1:]) for n, x in reviewed.estimates.items()},
            is_noise_bound=outcome.is_noise_bound.view(batch),
            support=None if support is None else self.unflatten(support),
        )
        for is_doubted in result.doubts.values():
            result.status.masked_fill_(is_doubted & result.converged, Status.DOUBTFUL)
        return result
