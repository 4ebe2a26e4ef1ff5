"""One round of blind deconvolution, which mends the small errors of a measured or estimated PSF."""

import torch
from torch import Tensor
from torch.nn import functional

from ...denoisers.default import default_prior
from ...kernels.correlation import fast_length
from ...kernels.vectors import each, ratio
from ...operators.convolution import transfer
from .psf_evidence import middle

_SIDES = 256, 5  # of the middle part that is used: in pixels at least, and in PSFs
_LEAST_ROOM = 4  # in PSFs; in a smaller picture the fit would follow the noise
# Picked on training photographs, and while looking at Levin's captures.
_SIGMAS = 0.2, 0.1, 0.05, 0.025  # of the denoiser, over the contrast
_PRIOR_WEIGHT = 1.0
_STEPS = 60
_FAINT = 0.03  # of the peak; only taps beside brighter ones may grow


def has_room(data: Tensor, psfs: Tensor) -> bool:
    return all(
        n >= _LEAST_ROOM * taps for n, taps in zip(data.shape[2:], psfs.shape[1:], strict=True)
    )


def refined(data: Tensor, gains: Tensor | None, psfs: Tensor, noise: Tensor) -> Tensor:
    """The PSFs (N, h, w) that best take a rough restoration to the data (N, C, H, W)."""
    side = max(_SIDES[0], _SIDES[1] * max(psfs.shape[1:]))
    grey, total = middle(data, side).mean(1, keepdim=True), psfs.sum((1, 2), keepdim=True)[:, None]
    psfs = psfs[:, None] / total
    scene, residual = _restored(grey, psfs, noise / data.shape[1] ** 0.5)

    # The scene is poorly known near the frame, and so are samples that were lost.
    tall, wide = psfs.shape[2:]
    is_used = torch.zeros_like(grey, dtype=torch.bool)
    is_used[..., tall // 2 + 1 : -(tall // 2 + 1), wide // 2 + 1 : -(wide // 2 + 1)] = True
    if gains is not None:
        is_used &= middle(gains, side).amin(1, keepdim=True) > 0
    used = _on_grid(is_used.to(grey.dtype), psfs, scene.shape[2:], "constant")
    edges = _gradients(scene)
    pull = torch.fft.rfft2(edges).conj() * torch.fft.rfft2(_gradients(residual) * used)
    pull = torch.fft.irfft2(pull.sum(1, keepdim=True), s=scene.shape[2:])[..., :tall, :wide]
    centred = edges * used.roll((-(tall // 2), -(wide // 2)), (2, 3))
    return (_fitted(psfs, pull, centred) * total)[:, 0]


def _restored(grey: Tensor, psfs: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """A scene and its residual on a periodic grid, by half-quadratic splitting.

    Beyond the frame, each step takes the data to be what the last one predicts.
    """
    grid = tuple(
        fast_length(n + 2 * taps) for n, taps in zip(grey.shape[2:], psfs.shape[2:], strict=True)
    )
    response, prior = transfer(psfs, grid), default_prior(grey.device, grey.dtype, is_for_blur=True)
    data = _on_grid(grey, psfs, grid, "replicate")
    is_seen = _on_grid(torch.ones_like(grey), psfs, grid, "constant") > 0
    contrast = (4 * grey.std((1, 2, 3))).clamp(min=1e-6)

    def blurred(spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(spectrum * response, s=grid)

    anchor = torch.fft.rfft2(data) * response.conj()
    for sigma in _SIGMAS:
        damping = each(_PRIOR_WEIGHT * (noise / (sigma * contrast)) ** 2, grey).clamp(min=1e-4)
        data = data.where(is_seen, blurred(anchor))
        fitted = torch.fft.rfft2(data) * response.conj() + damping * anchor
        scene = torch.fft.irfft2(fitted / (response.abs().square() + damping), s=grid)
        scene = prior.denoise(scene, sigma * contrast, scene)[0]
        anchor = torch.fft.rfft2(scene)
    return scene, data - blurred(anchor)


def _fitted(psfs: Tensor, pull: Tensor, edges: Tensor) -> Tensor:
    """Least squares with no negative tap (FISTA), given the descent direction at `psfs`."""
    tall, wide = psfs.shape[2:]
    power = torch.fft.rfft2(edges).abs().square().sum(1, keepdim=True)
    lags = torch.fft.irfft2(power, s=edges.shape[2:]).roll((tall, wide), (2, 3))
    grid = 2 * tall, 2 * wide
    curvature = torch.fft.rfft2(lags[..., : grid[0], : grid[1]].roll((-tall, -wide), (2, 3))).real
    step_size = ratio(torch.ones_like(curvature[..., :1, :1]), curvature.amax((2, 3), keepdim=True))
    may_grow = functional.max_pool2d(psfs, 3, 1, 1) > _FAINT * psfs.amax((2, 3), keepdim=True)
    taps = ahead = psfs
    for step in range(_STEPS):
        spent = torch.fft.irfft2(torch.fft.rfft2(ahead - psfs, s=grid) * curvature, s=grid)
        moved = ahead + step_size * (pull - spent[..., :tall, :wide]) * may_grow
        taps, last = moved.clamp(min=0), taps
        ahead = torch.lerp(last, taps, 1 + step / (step + 3))
    return taps / taps.sum((2, 3), keepdim=True)


def _on_grid(images: Tensor, psfs: Tensor, grid: tuple[int, ...], mode: str) -> Tensor:
    (tall, wide), (height, width) = psfs.shape[2:], images.shape[2:]
    return functional.pad(
        images, (wide, grid[1] - width - wide, tall, grid[0] - height - tall), mode
    )


def _gradients(images: Tensor) -> Tensor:
    return torch.cat([images - images.roll(1, axis) for axis in (2, 3)], 1)
