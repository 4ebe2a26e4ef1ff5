"""Turn a caller's arguments into a flat batch of problems, or say what is wrong with them."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor

from ..checks import axis_names, broadcasts_to, check_images, check_positive, per_problem
from ..fidelity.measurement import Measurement
from ..kernels.vectors import dot, root
from ..operators.base import Operator
from ..operators.mask import Mask
from ..operators.selection import Selection, as_batch, flatten_batch
from ..solver.problem import Bounds
from .shapes import as_channels

Level = float | Sequence[float] | Tensor | None

_MOST_COLOURS = 4


def checked_bounds(bounds: Bounds | None) -> Bounds | None:
    match bounds:
        case None | (None, None):
            return None
        case (Real() | None, Real() | None):
            low, high = (None if limit is None else float(limit) for limit in bounds)
            if (-math.inf if low is None else low) <= (math.inf if high is None else high):
                return low, high
    raise ValueError(f"bounds must be numbers (low, high), in order, one may be None; not {bounds}")


def checked_order(operator: object, data: object) -> None:
    if callable(data) and not callable(operator):
        raise TypeError(
            f"the arguments are swapped: the operator ({type(data).__name__}) comes first, and "
            "then the data, as in reconstruct(operator, data)"
        )


def warn_of_channels_last(data: Tensor, operator: Operator) -> None:
    if operator.spatial_ndim != 2 or operator.view_axis is not None or data.ndim < 3:
        return
    channels, height, width = data.shape[-3:]
    if width in (3, 4) and min(channels, height) > _MOST_COLOURS:
        warnings.warn(
            f"data of shape {tuple(data.shape)} is taken for {channels} channels of {height}×"
            f"{width}; if the colours are on its last axis, pass data.movedim(-1, -3)",
            stacklevel=3,
        )


def measurement_of(
    data: Tensor, weights: Tensor | None, delta: Level, std: Level, ndim: int
) -> Measurement:
    """The caller's data as a flat batch, with what the caller knows of its noise."""
    if delta is not None and std is not None:
        raise ValueError(f"give delta or noise_std, not both (they are {delta} and {std})")
    data, weights = _working_data(data, weights)
    flat = Measurement(as_batch(data, ndim), None if weights is None else as_batch(weights, ndim))
    if std is not None:
        flat = flat.with_noise(_checked_level("noise_std", std, data, ndim))
    if delta is not None:
        norm = _checked_level("delta", delta, data, ndim)
        flat = replace(flat, noise_std=norm / flat.samples.sqrt(), delta=norm)
    return replace(flat, is_level_given=flat.delta is not None)


def _checked_level(
    name: str, given: float | Sequence[float] | Tensor, data: Tensor, ndim: int
) -> Tensor:
    level = per_problem(name, given, data, ndim).reshape(-1).clone()
    # NaN in a tensor, as from data with NaN, becomes that problem's status.
    known = level.masked_fill(level.isnan(), 0) if isinstance(given, Tensor) else level
    for extreme in known.aminmax():
        check_positive(name, extreme.item(), or_zero=True)
    return level


def _working_data(data: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The data as a plain tensor of float32 at least, and the weights in its shape."""
    data = data.as_subclass(Tensor).to(torch.promote_types(data.dtype, torch.float32))
    data = data.clone() if data.is_inference() else data.contiguous()
    if weights is None:
        return data, None
    weights = torch.as_tensor(weights).to(data.device, data.real.dtype)
    if not broadcasts_to(weights.shape, data.shape):
        raise ValueError(
            f"weights {tuple(weights.shape)} do not broadcast to data {tuple(data.shape)}"
        )
    for extreme in weights.aminmax():
        check_positive("weights", extreme.item(), or_zero=True)
    weights = weights.expand(data.shape)
    ignored = weights == 0
    if ignored.all():
        raise ValueError("weights are zero everywhere, so all of the data would be ignored")
    if ignored.any():  # they may hold anything, and would spoil the first guess
        data = Mask(~ignored).initial_guess(data.masked_fill(ignored, 0))
    return data, weights


def mask_as_weights(
    operator: Operator, measurement: Measurement, everything: Selection
) -> tuple[Operator, Measurement]:
    """The same problem with weights of 0 for a last `Mask`, so that the rest shows what it is."""
    rest, mask = operator.without_mask()
    if mask is None or rest is operator:
        return operator, measurement
    data, is_seen = measurement.data, everything.take("mask", mask.to(measurement.data.device)) != 0
    if not broadcasts_to(is_seen.shape, data.shape):
        return operator, measurement  # the mask itself names the mistake
    if is_seen.all():
        return rest, measurement
    masked = replace(measurement, data=Mask(is_seen).initial_guess(data)).with_weights(is_seen)
    if measurement.delta is None:
        return rest, masked
    # What was recorded where the mask drops all is pure noise.
    dropped = (data * ~is_seen).detach()
    left = (measurement.delta**2 - dot(dropped, measurement.weigh(dropped))).clamp(min=0)
    return rest, replace(masked, delta=root(left))


def first_images(
    operator: Operator, data: Tensor, initial: Tensor | None, everything: Selection
) -> Tensor:
    """The start, as a flat batch, once it is known to give data of the right shape."""
    ndim = everything.spatial_ndim
    flat_shape = as_batch(data, ndim).shape
    if initial is None:
        images = initial_guess(operator, data)
        remedy = "if images and data differ in shape, pass initial= with the images' shape"
    else:
        check_images("initial", initial, spatial_ndim=ndim)
        initial = initial.to(data.device, data.real.dtype)
        images = flatten_batch("initial", initial, everything.batch, ndim)
        images = operator.add_margins(images.expand(everything.total, *images.shape[1:]).clone())
        remedy = "initial must have the shape of the result"
    if operator.data_shape_for(images.shape[1:]) == flat_shape[1:] and not data.is_complex():
        return images
    try:
        with torch.no_grad():
            predicted = operator.bind(images, everything)(images)
    except (RuntimeError, IndexError) as error:
        if not isinstance(error, torch.OutOfMemoryError):
            error.add_note(
                f"The operator was given images of shape {tuple(images.shape)}; {remedy}."
            )
        raise
    if not isinstance(predicted, Tensor):
        raise TypeError(f"the operator must return a tensor, not {type(predicted).__name__}")
    if predicted.shape != flat_shape:
        raise ValueError(
            f"the operator maps images {tuple(images.shape)} to {tuple(predicted.shape)}, but the "
            f"data, as (N, C, {axis_names(ndim)}), has shape {tuple(flat_shape)}; {remedy}"
        )
    if predicted.dtype != data.dtype:
        raise TypeError(f"the operator returns {predicted.dtype}, but the data is {data.dtype}")
    return images


def initial_guess(operator: Operator, data: Tensor) -> Tensor:
    """Our models need the rank to match their values to problems; others want it flat."""
    ndim = operator.spatial_ndim
    try:
        return as_batch(operator.initial_guess(data), ndim)
    except (RuntimeError, ValueError, IndexError):
        if data.ndim != ndim + 2:
            with suppress(RuntimeError, ValueError, IndexError):
                return operator.initial_guess(as_batch(data, ndim))
        raise


def fit_truth(truth: Tensor, framed: Tensor, batch: tuple[int, ...], is_complex: bool) -> Tensor:
    check_images("truth", truth, allow_complex=is_complex)
    truth = as_channels(truth + 0j, framed.ndim - 2) if is_complex else truth
    flat = flatten_batch("truth", truth.to(framed), batch, framed.ndim - 2)
    if flat.shape[1:] != framed.shape[1:]:
        raise ValueError(
            f"truth has shape {tuple(truth.shape)}, but each image is {tuple(framed.shape[1:])}"
        )
    return flat.expand(framed.shape)
