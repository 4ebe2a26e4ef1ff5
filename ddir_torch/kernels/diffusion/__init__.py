"""The stages of TNRD, with their influence functions read from tables."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..dispatch import Job
from ..padding import fold, pad

_FILTER_GROUP = 8  # a multiple of GROUP in diffusion_gradient.cpp
_RESPONSES_AT_ONCE = 2**24
_LARGEST_FILTER, _MOST_KNOTS = 9, 2**16  # that diffusion.cpp takes


def run_stages(
    planes: Tensor,
    sigma: Tensor,
    filters: Tensor,
    influence: Tensor,
    reaction: Tensor,
    sigma_range: tuple[float, float],
) -> Tensor:
    """Denoise planes (P, H, W) at noise levels (P,), with weights as `TNRD` holds them."""
    tables, reactions = coefficients(sigma, influence, reaction, *map(math.log, sigma_range))
    sigma = sigma[:, None, None]
    image = noisy = planes / sigma
    for weights in zip(filters, tables, reactions, strict=True):
        image = stage(image, noisy, *weights)
    return image * sigma


def _coefficients(
    sigma: Tensor, influence: Tensor, reaction: Tensor, low: float, high: float
) -> tuple[Tensor, Tensor]:
    """Polynomials in log σ, which is mapped from `low` … `high` to −1 … 1 and clamped."""
    level = ((2 * sigma.log() - low - high) / (high - low)).clamp(-1, 1)
    tables, log_p = torch.zeros_like(influence[:, :1]), torch.zeros_like(reaction[:, :1])
    for term in reversed(range(reaction.shape[1])):  # Horner's rule
        tables = tables * level[:, None, None] + influence[:, term, None]
        log_p = log_p * level + reaction[:, term, None]
    return tables, log_p.exp()


# The tables (stages, P, F, knots) and the reactions p (stages, P) at each plane's σ.
coefficients = Job(
    "tnrd_coefficients",
    _coefficients,
    fake=lambda sigma, influence, reaction, low, high: (
        sigma.new_empty(influence.shape[0], sigma.shape[0], *influence.shape[2:]),
        sigma.new_empty(influence.shape[0], sigma.shape[0]),
    ),
    example=lambda random: (random(3), random(2, 3, 5, 9), random(2, 3), -1.3, -0.1),
    triton="diffusion.gpu.coefficients",
)


def _stage(image: Tensor, noisy: Tensor, filters: Tensor, tables: Tensor, p: Tensor) -> Tensor:
    """u − p(u − f) − Σᵢ Kᵢᵀ φᵢ(Kᵢu), for planes (P, H, W), filters (F, r, r), tables (P, F, knots).

    A table holds φᵢ(x) at evenly spaced x / (1 + |x|) from −1 to 1, so a few knots cover every
    response and lie densest near 0. Borders are symmetric.
    """
    halo, count = filters.shape[-1] - 1, len(image)
    padded = pad(image, (halo, halo, halo, halo), "symmetric")[:, None]
    rows = max(_RESPONSES_AT_ONCE // max(count * len(filters) * image.shape[-1], 1), 16)
    bands = []
    for top in range(0, image.shape[-2], rows):
        responses = functional.conv2d(padded[:, :, top : top + rows + 2 * halo], filters[:, None])
        index, fraction = _locate(responses, tables.shape[-1])
        values = torch.lerp(tables.gather(2, index), tables.gather(2, index + 1), fraction)
        bands.append(functional.conv2d(values.view_as(responses), filters.flip(1, 2)[None]))
    return torch.lerp(image, noisy, p[:, None, None]) - torch.cat(bands, -2)[:, 0]


def _locate(responses: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """Each response's segment of the table, and how far along it lies."""
    position = (functional.softsign(responses.flatten(2)) + 1) * ((knots - 1) / 2)
    index = position.detach().nan_to_num().clamp(0, knots - 2).long()
    return index, position - index


def _stage_cpu(image: Tensor, noisy: Tensor, filters: Tensor, tables: Tensor, p: Tensor) -> Any:
    size, out = filters.shape[-1], buffers.empty(image, image.shape)
    if size > _LARGEST_FILTER or tables.shape[-1] > _MOST_KNOTS:
        return NotImplemented
    sizes = *image.shape, *tables.shape[1:]
    native.call("diffusion", "stage", image, noisy, filters, tables, p, out, *sizes, size=size)
    return out


def _stage_gradient(
    image: Tensor, noisy: Tensor, filters: Tensor, tables: Tensor, p: Tensor, upstream: Tensor
) -> tuple[Tensor, ...]:
    d_image, d_filters, d_tables = _diffusion_gradient(image, filters, tables, -upstream)
    d_noisy, d_p = p[:, None, None] * upstream, (upstream * (noisy - image)).sum((1, 2))
    return d_image + upstream - d_noisy, d_noisy, d_filters, d_tables, d_p


def _example(random: Any) -> tuple[Tensor, ...]:
    return *random(2, 2, 5, 67), random(24, 5, 5) / 2 - 0.25, random(2, 24, 32), random(2)


stage = Job(
    "tnrd_stage",
    _stage,
    fake=lambda image, *_: image.new_empty(image.shape),
    example=_example,
    cpu=_stage_cpu,
    triton="diffusion.gpu.stage",
    gradient=_stage_gradient,
)


def _gradient_reference(
    image: Tensor, filters: Tensor, tables: Tensor, upstream: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Of ⟨upstream, Σᵢ Kᵢᵀ φᵢ(Kᵢu)⟩. The responses are computed again, so none need be kept."""
    halo, knots, bank = filters.shape[-1] - 1, tables.shape[-1], filters[:, None]
    margins = (halo, halo, halo, halo)
    padded, d_padded = pad(image, margins, "symmetric"), pad(upstream, margins, "zeros")
    responses, d_values = (functional.conv2d(x[:, None], bank) for x in (padded, d_padded))
    index, fraction = _locate(responses, knots)
    low, high = tables.gather(2, index), tables.gather(2, index + 1)
    values = torch.lerp(low, high, fraction).view_as(responses)
    slopes = (high - low).view_as(responses) * ((knots - 1) / 2) / (1 + responses.abs()) ** 2
    d_responses, d_high = d_values * slopes, d_values.flatten(2) * fraction
    d_tables = torch.zeros_like(tables).scatter_add(2, index, d_values.flatten(2) - d_high)
    d_filters = sum(
        functional.conv2d(pixels[None], weights.transpose(0, 1))[0]
        for pixels, weights in ((padded, d_responses), (d_padded, values))
    )
    d_image = fold(functional.conv_transpose2d(d_responses, bank)[:, 0], margins, "symmetric")
    return d_image, d_filters, d_tables.scatter_add(2, index + 1, d_high)  # type: ignore[return-value]


def _gradient_cpu(image: Tensor, filters: Tensor, tables: Tensor, upstream: Tensor) -> Any:
    count, spare = len(filters), -len(filters) % _FILTER_GROUP
    filters = functional.pad(filters, (0, 0, 0, 0, 0, spare))
    tables = functional.pad(tables, (0, 0, 0, spare))
    d_image, d_tables = torch.zeros_like(image), torch.zeros_like(tables)
    d_filters = filters.new_zeros(len(image), *filters.shape)
    tensors = image, filters, tables, upstream, d_image, d_filters, d_tables
    sizes = *image.shape, *tables.shape[1:]
    native.call("diffusion_gradient", "diffuse_backward", *tensors, *sizes, size=filters.shape[-1])
    return d_image, d_filters[:, :count].sum(0), d_tables[:, :count].contiguous()


def _gradient_example(random: Any) -> tuple[Tensor, ...]:
    # Straight tables, since a response on a knot may get either slope.
    filters, ramp = random(11, 5, 5) / 2 - 0.25, random(1).new_ones(32).cumsum(0) / 32
    return random(2, 5, 19), filters, random(2, 11, 1) * ramp, random(2, 5, 19)


_diffusion_gradient = Job(
    "tnrd_stage_gradient",
    _gradient_reference,
    fake=lambda *inputs: tuple(x.new_empty(x.shape) for x in inputs[:3]),
    example=_gradient_example,
    cpu=_gradient_cpu,
)
