"""Turn a caller's arguments into a flat batch of problems, or say what is wrong with them."""

import math
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import broadcasts_to, check_images, check_positive, per_problem
from ..denoisers.foreign import Denoiser
from ..operators.base import Operator, as_batch
from ..operators.blur import Blur
from ..operators.mask import Mask
from ..operators.selection import Selection, flatten_batch
from .noise import fit_noise
from .problem import Bounds, Method
from .saturation import highlight_weights, saturated
from .weighting import Weighted

Level = float | Sequence[float] | Tensor | None


def checked_bounds(bounds: Bounds | None) -> Bounds | None:
    match bounds:
        case None | (None, None):
            return None
        case (Real() | None, Real() | None):
            low, high = (None if limit is None else float(limit) for limit in bounds)
            if (-math.inf if low is None else low) <= (math.inf if high is None else high):
                return low, high
    raise ValueError(f"bounds must be numbers (low, high), in order, one may be None; not {bounds}")


def working_data(data: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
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


def first_images(
    operator: Operator, data: Tensor, initial: Tensor | None, everything: Selection
) -> Tensor:
    """The start, as (N, C, H, W), once it is known to give data of the right shape."""
    if initial is None:
        images = _initial_guess(operator, data)
        if type(operator) is Blur and not data.is_complex():  # its own guess always fits
            return images
        remedy = "if images and data differ in shape, pass initial= with the images' shape"
    else:
        check_images("initial", initial)
        images = flatten_batch(
            "initial", initial.to(data.device, data.real.dtype), everything.batch
        )
        images = images.expand(everything.total, -1, -1, -1).clone()
        remedy = "initial must have the shape of the result"
        images = operator._unframe(images)
    try:
        with torch.no_grad():
            predicted = operator._bind(images, everything)(images)
    except (RuntimeError, IndexError) as error:
        if not isinstance(error, torch.OutOfMemoryError):
            error.add_note(
                f"The operator was given images of shape {tuple(images.shape)}; {remedy}."
            )
        raise
    if not isinstance(predicted, Tensor):
        raise TypeError(f"the operator must return a tensor, not {type(predicted).__name__}")
    if predicted.shape != as_batch(data).shape:
        raise ValueError(
            f"the operator maps images {tuple(images.shape)} to {tuple(predicted.shape)}, but the "
            f"data, as (N, C, H, W), has shape {tuple(as_batch(data).shape)}; {remedy}"
        )
    if predicted.dtype != data.dtype:
        raise TypeError(f"the operator returns {predicted.dtype}, but the data is {data.dtype}")
    return images


def _initial_guess(operator: Operator, data: Tensor) -> Tensor:
    """Our models take any rank, and need it to match their values to problems; others want 4."""
    try:
        return as_batch(operator.initial_guess(data))
    except (RuntimeError, ValueError, IndexError):
        if data.ndim != 4:
            with suppress(RuntimeError, ValueError, IndexError):
                return operator.initial_guess(as_batch(data))
        raise


def fit_truth(truth: Tensor, framed: Tensor, batch: tuple[int, ...]) -> Tensor:
    check_images("truth", truth)
    flat = flatten_batch("truth", truth.to(framed), batch)
    if flat.shape[1:] != framed.shape[1:]:
        raise ValueError(
            f"truth has shape {tuple(truth.shape)}, but each image is {tuple(framed.shape[1:])}"
        )
    return flat.expand(framed.shape)


class Noise(NamedTuple):
    """For a flat batch."""

    delta: Tensor
    std: Tensor
    weights: Tensor | None
    is_saturated: Tensor | None

    def apply(self, operator: Operator, data: Tensor) -> tuple[Operator, Tensor]:
        """The operator and the data in which this noise is white."""
        data = as_batch(data)
        if self.weights is None and self.is_saturated is None:
            return operator, data
        gains = torch.ones_like(data.real) if self.weights is None else self.weights.sqrt()
        ceiling = None
        if self.is_saturated is not None:
            ceiling = data.masked_fill(~self.is_saturated, math.inf)
        return Weighted(operator, gains, ceiling), gains * data


def noise_level(
    operator: Operator,
    data: Tensor,
    images: Tensor,
    delta: Level,
    std: Level,
    weights: Tensor | None,
    method: Method,
    denoiser: Denoiser,
) -> Noise:
    if delta is not None and std is not None:
        raise ValueError(f"give delta or noise_std, not both (they are {delta} and {std})")
    if delta is not None:
        level = _checked_level("delta", delta, data)
    elif std is not None:
        level = _checked_level("noise_std", std, data)
    elif method._needs_delta or denoiser.needs_sigma:
        model = fit_noise(operator, data, weights, images)
        level = model.std.reshape(-1)
        if weights is None and method._preconditioned and not model.is_white:
            weights = model.weights(data)
    else:
        level = data.real.new_zeros(len(as_batch(data)))

    weights = None if weights is None else as_batch(weights)
    samples = torch.full_like(level, data.shape[-3:].numel())
    if weights is not None:
        samples = (weights > 0).flatten(1).sum(1).clamp(min=1).to(level.dtype)
    if delta is None:
        norm, deviation = level * samples.sqrt(), level
    else:
        norm, deviation = level, level / samples.sqrt()

    is_saturated = saturated(as_batch(data)) if method._preconditioned else None
    if is_saturated is not None and isinstance(operator, Blur):
        blur = operator._bind(images, Selection.all_of(data))
        calm = highlight_weights(blur, as_batch(data), is_saturated, deviation)
        weights = calm if weights is None else weights * calm
    return Noise(norm, deviation, weights, is_saturated)


def _checked_level(name: str, given: float | Sequence[float] | Tensor, data: Tensor) -> Tensor:
    level = per_problem(name, given, data).reshape(-1).clone()
    # NaN in a tensor, as from data with NaN, becomes that problem's status.
    known = level.masked_fill(level.isnan(), 0) if isinstance(given, Tensor) else level
    for extreme in known.aminmax():
        check_positive(name, extreme.item(), or_zero=True)
    return level
