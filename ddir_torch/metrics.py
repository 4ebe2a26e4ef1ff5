"""Simulated noise and image quality, for each problem of a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .arrays import accepts_arrays
from .checks import check_images, check_positive, per_problem
from .kernels.correlation import Correlation
from .operators.base import as_batch

_WINDOW = 7


@accepts_arrays
def add_noise(
    clean: Tensor,
    relative_noise: float | Sequence[float] | Tensor,
    *,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Add Gaussian noise whose norm is exactly δ = `relative_noise`·‖clean‖; return (noisy, δ).

    The levels broadcast against the batch: levels (L, 1) and data (N, C, H, W) give
    (L, N, C, H, W).
    """
    check_images("clean", clean, allow_complex=True)
    levels = torch.as_tensor(relative_noise, dtype=torch.float64)
    for level in levels.flatten().tolist():
        check_positive("relative_noise", level, or_zero=True)
    try:
        batch = torch.broadcast_shapes(levels.shape, clean.shape[:-3])
    except RuntimeError:
        raise ValueError(
            f"relative_noise of shape {tuple(levels.shape)} does not broadcast against the batch "
            f"shape {tuple(clean.shape[:-3])}; for every level on every image, shape it (levels, 1)"
        ) from None
    if batch:
        clean = clean.expand(*batch, *(1, *clean.shape)[-3:])
    device = generator.device if generator else clean.device
    noise = torch.randn(clean.shape, dtype=clean.dtype, device=device, generator=generator)
    noise = noise.to(clean.device)
    delta = levels.to(clean.device) * _norm(clean)
    scale = (delta / _norm(noise)).to(clean.real.dtype).view(*batch, *[1] * min(clean.ndim, 3))
    return clean + scale * noise, delta.to(clean.real.dtype)


@accepts_arrays
def relative_error(image: Tensor, truth: Tensor) -> Tensor:
    """‖image − truth‖ / ‖truth‖."""
    image, truth = _pair(image, truth)
    return (_norm(image - truth) / _norm(truth)).to(image.dtype)


@accepts_arrays
def psnr(image: Tensor, truth: Tensor, data_range: float | Tensor = 1.0) -> Tensor:
    """The peak signal-to-noise ratio in dB."""
    image, truth = _pair(image, truth)
    check_positive("data_range", data_range)
    peak = per_problem("data_range", data_range, image) * image.shape[-3:].numel() ** 0.5
    return (20 * torch.log10(peak / _norm(image - truth))).to(image.dtype)


@accepts_arrays
def ssim(image: Tensor, truth: Tensor, data_range: float | Tensor = 1.0) -> Tensor:
    """The structural similarity with scikit-image's defaults, averaged over the channels."""
    image, truth = _pair(image, truth)
    check_positive("data_range", data_range)
    if min(image.shape[-2:]) < _WINDOW:
        raise ValueError(
            f"SSIM needs {_WINDOW}×{_WINDOW} pixels at least, not {tuple(image.shape)}"
        )
    peak = per_problem("data_range", data_range, image).reshape(-1, 1, 1, 1)
    x, y = as_batch(image).double() / peak, as_batch(truth).double() / peak
    taps = x.new_full((1, 1, _WINDOW), 1 / _WINDOW)
    mean = Correlation((taps, taps))
    mean_x, mean_y, unbiased = mean(x), mean(y), _WINDOW**2 / (_WINDOW**2 - 1)
    cross, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance = unbiased * (mean(x * y) - cross)
    variances = unbiased * (mean(x**2 + y**2) - squares)
    brightness = (2 * cross + 0.01**2) / (squares + 0.01**2)
    structure = (2 * covariance + 0.03**2) / (variances + 0.03**2)
    return (brightness * structure).mean((1, 2, 3)).view(image.shape[:-3]).to(image.dtype)


def _norm(images: Tensor) -> Tensor:
    dtype = torch.complex128 if images.is_complex() else torch.float64
    return torch.linalg.vector_norm(images, dim=tuple(range(-min(images.ndim, 3), 0)), dtype=dtype)


def _pair(image: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Both in one shape and dtype. Only the batch axes broadcast."""
    check_images("image", image)
    check_images("truth", truth)
    shapes = (1, *image.shape), (1, *truth.shape)
    batches = zip(image.shape[-4::-1], truth.shape[-4::-1], strict=False)
    if shapes[0][-3:] != shapes[1][-3:] or any(a != b and 1 not in (a, b) for a, b in batches):
        raise ValueError(
            f"image {tuple(image.shape)} and truth {tuple(truth.shape)} differ in shape"
        )
    dtype = torch.promote_types(torch.result_type(image, truth), torch.float32)
    image, truth = torch.broadcast_tensors(image.to(dtype), truth.to(dtype))
    return image, truth
