"""Whether what a fit has left looks like noise."""

import torch
from torch import Tensor

from ..fidelity.base import Estimate
from ..fidelity.measurement import Measurement
from ..kernels.vectors import each, ratio, squared_distance, squared_norm

STRUCTURED = (
    "the residual is not like noise: the model may be wrong, or the fit stuck (try another initial)"
)
AT_THE_BORDER = (
    "the blur misses the data at the border; if the scene goes on beyond the frame, "
    'use the open boundary: Blur(psf, "open"), or --boundary open'
)
_BORDER, _RING = 2, 12  # samples
_BORDER_EXCESS = 0.2  # of the ring's mean square
_LIKE_NOISE = 0.2  # between neighbours; good fits of training pictures stay below 0.1
_CHANCE = 5  # standard errors
_NEGLIGIBLE = 3e-3  # of the data's norm


def is_structured(measurement: Measurement, estimate: Estimate) -> Tensor:
    """Whose neighbouring samples were missed alike, (N,).

    A wrong model misses them with the same sign. A nonlinear fit that is stuck misses them by the
    same amount, which says nothing of a linear one: its prior's error gathers at edges. Where
    a linear model can fit nearly any data, that error is all there is to see.
    """
    data, images, predicted = measurement.data, estimate.image, estimate.predicted
    residual = measurement.weigh(data - predicted)
    used = (data != 0) & (residual != 0)
    count, size = used.flatten(1).sum(1), residual.abs()
    size = size - each(ratio((size * used).flatten(1).sum(1), count), size)
    alikeness, least = _alikeness(residual, used), _NEGLIGIBLE**2 * squared_norm(data)
    is_curved = torch.zeros_like(count, dtype=torch.bool)
    if not estimate.operator.is_linear:
        flat = each(images.flatten(1).mean(1), images).expand_as(images).contiguous()
        ends, middle = predicted + estimate.operator(flat), estimate.operator((images + flat) / 2)
        is_curved = squared_distance(ends / 2, middle) > least
        alikeness = alikeness.maximum(_alikeness(size, used) * is_curved)
    is_alike = alikeness > (_CHANCE / count.sqrt()).clamp(min=_LIKE_NOISE)
    if measurement.is_level_bound is not None:
        is_alike &= is_curved | ~measurement.is_level_bound
    return is_alike & (squared_distance(data, predicted) > least)


def misses_the_border(measurement: Measurement, estimate: Estimate) -> Tensor:
    """Whose outermost samples were missed by clearly more than the others, (N,)."""
    data = measurement.data
    residual = data - estimate.predicted
    squares = residual * measurement.weigh(residual)

    def within(depth: int) -> Tensor:
        part = squares[..., depth : -depth or None, depth : -depth or None].flatten(1)
        return torch.stack([part.sum(1), (part != 0).sum(1)])

    # The next ring has about the same light, and so the same noise.
    whole, inner, core = within(0), within(_BORDER), within(_RING)
    (outer, outer_count), (ring, ring_count) = whole - inner, inner - core
    excess = ratio(outer * ring_count, ring * outer_count) - 1
    is_missed = excess > (_CHANCE * (2 / outer_count).sqrt()).clamp(min=_BORDER_EXCESS)
    # Around bright objects and clipped areas the residual is uneven in any case.
    is_missed &= ~measurement.has_photons
    if measurement.censored is not None:
        is_missed &= ~measurement.censored.flatten(1).any(1)
    return is_missed


def _alikeness(values: Tensor, used: Tensor) -> Tensor:
    """The greatest correlation between neighbours along an axis."""
    values, found = values * used, []
    for axis in range(2, values.ndim):
        products = (values * values.roll(1, axis).conj()).real
        energies = values.abs().square() * used.roll(1, axis) * (values.shape[axis] > 2)
        found.append(ratio(products.flatten(1).sum(1), energies.flatten(1).sum(1)))
    return torch.stack(found).amax(0)
