"""What every forward model offers, how models compose, and how a callable becomes one."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..arrays import accepts_arrays
from ..kernels.correlation import Correlation
from ..kernels.elementwise import Samples, Scalars, elementwise
from ..kernels.precision import call_in_own_precision
from ..kernels.vectors import difference, dot, each, ratio, root, squared_norm
from . import autograd_products
from .autograd_products import Map
from .least_squares import Fit, LeastSquares, conjugate_gradients
from .preconditioner import Preconditioner
from .selection import Selection, as_batch

Shape = tuple[int, ...]

# A search sets out this far beyond its start, along the way from the last one. It carries what the
# data hardly sees, such as the gaps between a scan's views. Picked on random shapes.
_MOMENTUM = 0.9


class Operator(nn.Module):
    """A forward model G. Subclasses write `forward`; everything else has a default.

    A solver calls it on images (N, C, H, W). `A @ B` is the model that applies B, then A.

    Attributes:
        spatial_ndim: the axes of an image after its channels, and of its data: 3 for a volume.
        view_axis: the axis of the data along which the angle changes, if it is a sinogram.
        voxel_size: of a volume, as (z, y, x) in any one unit, if it is known.
        guesses_well: whether `initial_guess` lacks only detail, which shortens the default method.
        mirrors_the_scene: whether it takes what lies beyond the frame for a mirror image.
    """

    spatial_ndim: int = 2
    view_axis: int | None = None
    voxel_size: tuple[float, float, float] | None = None
    is_linear = False
    guesses_well = False
    mirrors_the_scene = False

    def __call__(self, images: Any, *rest: Any, **named: Any) -> Any:
        call = super().__call__
        return (call if isinstance(images, Tensor) else accepts_arrays(call))(
            images, *rest, **named
        )

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        """G'(image)* residual, by autograd."""
        return autograd_products.vjp(self, image, residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        """G'(image) direction.

        By central differences, since many torch functions have no forward-mode derivative.
        """
        axes = min(self.spatial_ndim + 1, image.ndim)
        size, length = (
            root(squared_norm(as_batch(x, self.spatial_ndim))).detach() for x in (image, direction)
        )
        step = torch.finfo(image.dtype).eps ** (1 / 3) * ratio(size + (size == 0), length, 1.0)
        step = step.view(*image.shape[:-axes], *[1] * axes)
        change = self(image + step * direction) - self(image - step * direction)
        return change / (2 * step)

    def data_shape_for(self, image_shape: Shape) -> Shape | None:
        """The shape of one problem's data, for an image (C, H, W); None if only a call can tell."""
        return None

    def image_shape_for(self, data_shape: Shape) -> Shape | None:
        """The shape of the image that gives one problem's data; None if that is not known."""
        return None

    def initial_guess(self, data: Tensor) -> Tensor:
        """Where a solver starts. By default the data, or zeros if images have another shape."""
        data_shape = tuple(as_batch(data, self.spatial_ndim).shape[1:])
        shape = self.image_shape_for(data_shape)
        if shape is None or tuple(shape) == data_shape:
            return data.real
        return data.real.new_zeros(*data.shape[: -len(data_shape)], *shape)

    def solve_least_squares(self, task: LeastSquares) -> Fit:
        """By conjugate gradients, with G linearised at the start. Override it with a faster way."""
        near, start, multiplier = task.near or self.preconditioner(task.start), task.start, None
        if near and not self.is_linear:  # it knows only the linear part, so gains come unevenly
            near = replace(near, forcing=0.0)
        if near and near.is_dual and (task.limits or task.data.is_complex()):
            near = None  # it filters real data, and comes close quickly but need not converge
        elif near and near.is_dual and task.warm_start is not None:
            multiplier = _resumed(task.warm_start, task.damping, task.weights)
            start = task.anchor + self.vjp(start, multiplier)
        elif near and near.is_dual:
            start, multiplier = task.anchor, torch.zeros_like(task.data)
        elif task.warm_start is not None:
            start = torch.lerp(task.warm_start, start, 1 + _MOMENTUM)
        found = self._by_autograd(start) if type(self).linearize is Operator.linearize else None
        predicted, push, pull = found or (self(start), *self.linearize(start))
        moved, residual = replace(task, start=start), predicted - task.data
        fit = conjugate_gradients(moved, residual, push, pull, near, multiplier)
        assert fit.warm_start is not None
        kept = task.start if multiplier is None else _kept(fit.warm_start, task.damping)
        return Fit(fit.image, fit.misfit if self.is_linear else None, kept)

    def __matmul__(self, inner: Map) -> "Operator":
        return compose(self, inner)

    def __rmatmul__(self, outer: Map) -> "Operator":
        return compose(outer, self)

    # What the solver and the estimates ask of a model. These are not yet a stable interface.

    def bind(self, images: Tensor, selection: Selection) -> "Operator":
        """This model, made ready for many calls on the selected problems' `images`."""
        batch = selection.batch_needed_by(self, images)
        return self if batch is None else _WholeBatch(self, selection, batch)

    def residual_and_misfit(self, images: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """G(images) − data, and its squared norm."""
        return difference(self(images), data)

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        """`jvp` and `vjp` at `images`, for many calls."""
        if found := self._by_autograd(images):
            return found[1:]
        return partial(self.jvp, images), partial(self.vjp, images)

    def _by_autograd(self, images: Tensor) -> tuple[Tensor, Map, Map] | None:
        """G(images) and its products from one call, unless the model has products of its own."""
        if type(self).jvp is Operator.jvp and type(self).vjp is Operator.vjp:
            with suppress(RuntimeError):  # the model may hold tensors that autograd refuses
                return autograd_products.linearize(self, images, partial(self.jvp, images))
        return None

    def symmetric_filter(self) -> Correlation | None:
        """Once bound: the separable filter that it is, if that is its own adjoint."""
        return None

    def least_block(self) -> int:
        """The fewest problems that a CPU should solve together."""
        return max((m.least_block() for m in self.children() if isinstance(m, Operator)), default=1)

    def preconditioner(self, images: Tensor) -> Preconditioner | None:
        return None

    def bound_psf(self) -> Tensor | None:
        """Once bound: the PSFs (N or 1, C or 1, ...) that it first convolves the image with."""
        return None

    def is_blur_of(self, data: Tensor) -> bool:
        """Once bound: whether it starts and ends with a blur, which made these real pictures."""
        is_blur = self.is_linear and self.bound_psf() is not None and not data.is_complex()
        return is_blur and self.transfer_power(data, (2, 2)) is not None

    def with_psf(self, psf: Tensor, images: Tensor) -> "Operator":
        """Once bound: the same model with other PSFs, of the size of `bound_psf`."""
        raise NotImplementedError

    def transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor | None:
        """Once bound: how much of an image's power reaches each frequency of the data's planes."""
        return None

    def images_like(self, data: Tensor) -> Tensor | None:
        """Images for data that need not have their rank, if the model can tell."""
        return None

    def without_mask(self) -> tuple["Operator", Tensor | None]:
        """If it ends by dropping samples: the model up to there, and the mask. A mask stays."""
        return self, None

    def crop_margins(self, images: Tensor) -> Tensor:
        """The part of the unknowns that is the result."""
        return images

    def add_margins(self, images: Tensor) -> Tensor:
        """Unknowns that have these images as their frame."""
        return images


class LinearOperator(Operator):
    """A linear model. Subclasses write `forward` and `adjoint`."""

    is_linear = True

    def adjoint(self, data: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define adjoint(data)")

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self.adjoint(residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self(direction)

    def initial_guess(self, data: Tensor) -> Tensor:
        """The multiple of Gᵀ data that fits the data best."""
        image = self.adjoint(data)
        flat, fitted, data = (as_batch(x, self.spatial_ndim) for x in (image, self(image), data))
        scale = ratio(dot(fitted, data.to(fitted.dtype)), squared_norm(fitted))
        return (each(scale, flat) * flat).reshape(image.shape)


@elementwise
def _kept(multiplier: Samples, damping: Scalars) -> Samples:
    """From step to step, the multiplier falls about as the root of the damping rises."""
    return multiplier * damping.sqrt()


@elementwise
def _resumed(kept: Samples, damping: Scalars, weights: Samples | None) -> Samples:
    """An ignored sample has none, and the search could not take it away."""
    multiplier = kept / damping.sqrt()
    return multiplier if weights is None else torch.where(weights > 0, multiplier, 0)


def compose(outer: Map, inner: Map) -> Operator:
    parts = as_operator(outer), as_operator(inner)
    is_linear = all(part.is_linear for part in parts)
    return LinearComposition(*parts) if is_linear else Composition(*parts)


class Composition(Operator):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self.spatial_ndim = max(outer.spatial_ndim, inner.spatial_ndim)
        self.view_axis = inner.view_axis if outer.view_axis is None else outer.view_axis
        self.voxel_size = inner.voxel_size

    def forward(self, images: Tensor) -> Tensor:
        return self.outer(self.inner(images))

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self.inner.vjp(image, self.outer.vjp(self.inner(image), residual))

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self.outer.jvp(self.inner(image), self.inner.jvp(image, direction))

    def data_shape_for(self, image_shape: Shape) -> Shape | None:
        between = self.inner.data_shape_for(image_shape)
        return between and self.outer.data_shape_for(between)

    def image_shape_for(self, data_shape: Shape) -> Shape | None:
        between = self.outer.image_shape_for(data_shape)
        return between and self.inner.image_shape_for(between)

    def initial_guess(self, data: Tensor) -> Tensor:
        return self.inner.initial_guess(self.outer.initial_guess(data))

    def bind(self, images: Tensor, selection: Selection) -> Operator:
        inner = self.inner.bind(images, selection)
        return compose(self.outer.bind(inner(images), selection), inner)

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        push, pull = self.inner.linearize(images)
        push_on, pull_back = self.outer.linearize(self.inner(images))
        return (lambda d: push_on(push(d))), (lambda r: pull(pull_back(r)))

    def preconditioner(self, images: Tensor) -> Preconditioner | None:
        """The inner model's, unless the outer one resamples what that gives."""
        between, last = (m.data_shape_for(images.shape[1:]) for m in (self.inner, self))
        return self.inner.preconditioner(images) if last in (None, between) else None

    def bound_psf(self) -> Tensor | None:
        return self.inner.bound_psf()

    def with_psf(self, psf: Tensor, images: Tensor) -> Operator:
        return compose(self.outer, self.inner.with_psf(psf, images))

    def without_mask(self) -> tuple[Operator, Tensor | None]:
        outer, mask = self.outer.without_mask()
        if mask is None:
            return self, None
        return self.inner if outer is self.outer else compose(outer, self.inner), mask

    def transfer_power(self, data: Tensor, grid: tuple[int, int]) -> Tensor | None:
        return self.outer.transfer_power(data, grid)

    def crop_margins(self, images: Tensor) -> Tensor:
        return self.inner.crop_margins(images)

    def add_margins(self, images: Tensor) -> Tensor:
        return self.inner.add_margins(images)


class LinearComposition(Composition, LinearOperator):
    outer: LinearOperator
    inner: LinearOperator

    vjp, jvp = LinearOperator.vjp, LinearOperator.jvp
    linearize = Operator.linearize

    def adjoint(self, data: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(data))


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
    if "LinearPhysics" in (kind.__name__ for kind in type(model).__mro__):  # deepinv's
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

    def images_like(self, data: Tensor) -> Tensor | None:
        return _physics_images(self.function, data)


class _LinearPhysics(LinearOperator):
    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, images: Tensor) -> Tensor:
        return self.physics.A(images)

    def adjoint(self, data: Tensor) -> Tensor:
        return self.physics.A_adjoint(data)

    def images_like(self, data: Tensor) -> Tensor | None:
        return _physics_images(self.physics, data)


def _physics_images(physics: Any, data: Tensor) -> Tensor | None:
    """deepinv's data has the batch on its first axis, and any shape after it."""
    with torch.no_grad(), suppress(Exception):  # then it is no physics, or the data has no batch
        images = physics.A_adjoint(data)
        if images.ndim >= 4 and physics.A(images).shape == data.shape:
            return images
    return None


class _WholeBatch(Operator):
    def __init__(self, operator: Operator, selection: Selection, batch: torch.Size) -> None:
        super().__init__()
        self.operator, self._call = operator, partial(selection.call_on, batch)
        self._whole = partial(selection.spread_over, batch)
        self.spatial_ndim, self.view_axis = operator.spatial_ndim, operator.view_axis

    def forward(self, images: Tensor) -> Tensor:
        return self._call(self.operator, images)

    def vjp(self, image: Tensor, residual: Tensor) -> Tensor:
        return self._call(self.operator.vjp, image, residual)

    def jvp(self, image: Tensor, direction: Tensor) -> Tensor:
        return self._call(self.operator.jvp, image, direction)

    def linearize(self, images: Tensor) -> tuple[Map, Map]:
        push, pull = self.operator.linearize(self._whole(images))
        return partial(self._call, push), partial(self._call, pull)
