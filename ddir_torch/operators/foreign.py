"""Other people's forward models as operators: callables, modules and deepinv physics."""

from typing import Any

import torch
from torch import Tensor, nn

from ..kernels.precision import call_in_own_precision
from .base import LinearOperator, Map, Operator
from .selection import Selection


def as_operator(model: Map) -> Operator:
    if isinstance(model, Operator):
        return model
    if isinstance(model, type):
        raise TypeError(f"the operator must be an instance, not {model!r}; call the class first")
    if not callable(model):
        raise TypeError(
            f"the operator must be an Operator or a callable, not {type(model).__name__}; "
            "for a PSF, pass Blur(psf)"
        )
    if "LinearPhysics" in (kind.__name__ for kind in type(model).__mro__):
        return _LinearPhysics(model)
    return _Callable(model)


class _Callable(Operator):
    def __init__(self, function: Map) -> None:
        super().__init__()
        self.function = function

    def forward(self, images: Tensor) -> Tensor:
        if isinstance(self.function, nn.Module) and hasattr(self.function, "noise_model"):
            return self.function.A(images)  # type: ignore[operator]  # a call would add noise
        return call_in_own_precision(self.function, images)


class _LinearPhysics(LinearOperator):
    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, images: Tensor) -> Tensor:
        return self.physics.A(images)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.physics.A_adjoint(data)


def bind_unknown(operator: Operator, images: Tensor, selection: Selection) -> Operator:
    """A model that cannot take a lone image has values for each problem, and needs them all."""
    if selection.total == 1:
        return operator
    if id(operator) not in selection.treats_alike:
        selection.treats_alike[id(operator)] = _accepts(operator, images[:1])
    if selection.treats_alike[id(operator)]:
        return operator
    flat = images.new_zeros(selection.total, *images.shape[1:])
    is_flat = len(selection.batch) == 1 or _accepts(operator, flat)
    return _WholeBatch(operator, selection.index, flat.shape[:1] if is_flat else selection.batch)


def _accepts(operator: Operator, images: Tensor) -> bool:
    try:
        with torch.no_grad():
            return operator(images).shape[:-3] == images.shape[:1]
    except Exception:  # a real fault is raised again by the call on the whole batch
        return False


class _WholeBatch(Operator):
    """Calls a model with zeros in the place of the problems that are not selected."""

    def __init__(self, operator: Operator, index: Tensor, batch: tuple[int, ...]) -> None:
        super().__init__()
        self.operator, self.index, self.batch = operator, index, torch.Size(batch)

    def forward(self, images: Tensor) -> Tensor:
        return self._call(self.operator, images)

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self._call(self.operator.vjp, image, residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self._call(self.operator.jvp, image, direction)

    def _call(self, function: Any, *parts: Tensor) -> Tensor:
        wholes = (p.new_zeros(self.batch.numel(), *p.shape[1:]) for p in parts)
        filled = (w.index_copy(0, self.index, p) for w, p in zip(wholes, parts, strict=True))
        out = function(*(whole.unflatten(0, self.batch) for whole in filled))
        return out.flatten(0, len(self.batch) - 1)[self.index]
