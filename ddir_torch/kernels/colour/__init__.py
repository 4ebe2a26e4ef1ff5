"""RGB images (N, 3, H, W) as brightness and two colour differences of half the size, and back.

The three are orthonormal, so white noise stays white. An odd side repeats its last pixel.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .. import buffers, native
from ..correlation import Correlation
from ..dispatch import Job
from ..padding import pad
from ..vectors import each


def _split(images: Tensor) -> tuple[Tensor, Tensor]:
    bright, colours = _opponent(images)
    return bright, _halved(_even(colours))


def _join(
    images: Tensor,
    small: Tensor,
    bright: Tensor,
    coarse: Tensor,
    sigma: Tensor,
    faint_guide: float,
    noise: float,
) -> Tensor:
    """RGB from a new `bright` and a new `coarse`, which replaces the `small` of `images`.

    The colours' finest detail is taken from the brightness where it follows that, as in He's guided
    filter. What does not follow it gets Wiener's gain. The two numbers are variances, in σ².
    """
    bright, variance = _even(bright), each(sigma).square()
    guide = bright - _doubled(_halved(bright))
    detail = _even(_opponent(images)[1]) - _doubled(small)
    products = guide * guide, guide * detail, detail * detail
    of_guide, shared, of_detail = (_around(_halved(x)) for x in products)
    slope = shared / (of_guide + faint_guide * variance)
    rest = (of_detail - slope * (2 * shared - slope * of_guide)).clamp(min=0)
    following, kept = _repeated(slope) * guide, _repeated(rest / (rest + noise * variance))
    first, second = (_doubled(coarse) + following + kept * (detail - following)).split(1, 1)
    grey, first, second = bright * 3**-0.5, first * 2**-0.5, second * 6**-0.5
    rgb = torch.cat([grey + second + first, grey - 2 * second, grey + second - first], 1)
    return rgb[..., : images.shape[2], : images.shape[3]]


def _opponent(images: Tensor) -> tuple[Tensor, Tensor]:
    r, g, b = images.split(1, 1)
    return (r + g + b) * 3**-0.5, torch.cat([(r - b) * 2**-0.5, (r - 2 * g + b) * 6**-0.5], 1)


def _even(planes: Tensor) -> Tensor:
    margins = (0, planes.shape[2] % 2, 0, planes.shape[3] % 2)
    return pad(planes, margins, "replicate") if any(margins) else planes


def _halved(planes: Tensor) -> Tensor:
    rows = planes[..., ::2, :] + planes[..., 1::2, :]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _doubled(planes: Tensor) -> Tensor:
    return functional.interpolate(planes, scale_factor=2, mode="bilinear")


def _repeated(planes: Tensor) -> Tensor:
    return functional.interpolate(planes, scale_factor=2, mode="nearest")


def _around(planes: Tensor) -> Tensor:
    taps = planes.new_full((1, 1, 3), 1 / 3)
    return Correlation((taps, taps), (1, 1, 1, 1), "symmetric")(planes)


def empty_halves(images: Tensor, channels: int) -> Tensor:
    count, _, height, width = images.shape
    return buffers.empty(images, (count, channels, (height + 1) // 2, (width + 1) // 2))


def empty_split(images: Tensor) -> tuple[Tensor, Tensor]:
    return buffers.empty(images, (images.shape[0], 1, *images.shape[2:])), empty_halves(images, 2)


def _split_cpu(images: Tensor) -> tuple[Tensor, Tensor]:
    outputs = empty_split(images)
    native.call("colour", "split", images, *outputs, len(images), *images.shape[2:])
    return outputs


def _join_cpu(images: Tensor, *arguments: Any) -> Tensor:
    *tensors, sigma, faint_guide, noise = arguments
    out = buffers.empty(images, images.shape)
    tensors += sigma.expand(len(images)).contiguous(), *(empty_halves(images, n) for n in (1, 5))
    numbers = len(images), *images.shape[2:], float(faint_guide), float(noise)
    native.call("colour", "join", images, *tensors, out, *numbers)
    return out


def _join_example(random: Any) -> tuple[Any, ...]:
    small, coarse = random(2, 2, 2, 3, 19)
    return random(2, 3, 5, 37), small, random(2, 1, 5, 37), coarse, random(2), 0.01, 0.9


split_colours = Job(
    "split_colours",
    _split,
    fake=empty_split,
    example=lambda random: (random(2, 3, 5, 37),),
    cpu=_split_cpu,
    triton="colour.gpu.split",
)
join_colours = Job(
    "join_colours",
    _join,
    fake=lambda images, *_: images.new_empty(images.shape),
    example=_join_example,
    cpu=_join_cpu,
    triton="colour.gpu.join",
)
