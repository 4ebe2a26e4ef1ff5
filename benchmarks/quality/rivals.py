"""Other methods, as baselines for `sweep`. Data is shaped (levels, images, 1, H, W)."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from skimage import restoration
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.operators.convolution import transfer

Truths = Mapping[str, Tensor]
Baseline = Callable[..., Tensor]

_THRESHOLD = 0.015  # of the prox inside ADMM, which sets how fast that converges
_PAD_MODES = {"symmetric": "symmetric", "circular": "wrap"}


def tuned_tv(truths: Truths, steps: int) -> Baseline:
    """argmin ½‖Gu − v‖² + w·TV(u) by ADMM, with each problem's w searched for on the truth."""

    def solve(operator: ddir.LinearOperator, data: Tensor, delta: Tensor) -> Tensor:
        start = operator.initial_guess(data)
        truth = _stacked(truths, start)
        variance = (delta**2 / data[0, 0].numel())[..., None, None, None]
        tv = ddir.TotalVariation(iterations=12)
        data_step = _fft_step if isinstance(operator, ddir.Blur) else _cg_step
        step = data_step(operator, data)

        def attempt(log_weight: Tensor, image: Tensor) -> Tensor:
            penalty = log_weight.exp()[..., None, None, None] * variance / _THRESHOLD
            fitted, dual = image, torch.zeros_like(image)
            for _ in range(steps):
                fitted = step(fitted, image - dual, penalty)
                image = tv.prox(fitted + dual, _THRESHOLD)
                dual = dual + fitted - image
            return image

        best_weight = torch.full_like(delta, math.log(20))
        best = attempt(best_weight, start)
        for factor in (3, 1.7, 1.3):
            centre = best_weight
            for weight in (centre + math.log(factor), centre - math.log(factor)):
                image = attempt(weight, best)
                better = ddir.psnr(image, truth) > ddir.psnr(best, truth)
                best = torch.where(better[..., None, None, None], image, best)
                best_weight = torch.where(better, weight, best_weight)
        return best

    return solve


def unsupervised_wiener(operator: ddir.Blur, data: Tensor) -> Tensor:
    """It assumes a circular blur, so symmetric data is mirrored into one."""
    height, width = data.shape[-2:]
    extra = [(0, n if operator.boundary == "symmetric" else 0) for n in (height, width)]

    def restore(image: np.ndarray) -> np.ndarray:
        extended, psf = np.pad(image, extra, "symmetric"), operator.psf.numpy()
        return restoration.unsupervised_wiener(extended, psf, rng=0)[0][:height, :width]

    return _each_image(restore, data)


def best_richardson_lucy(truths: Truths) -> Baseline:
    """The count doubles from 3 to 384 for as long as the result gets closer to the truth."""

    def solve(operator: ddir.Blur, data: Tensor) -> Tensor:
        psf = operator.psf.float().numpy()
        margin, mode = 2 * len(psf), _PAD_MODES[operator.boundary]

        def restore(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
            padded, best = np.pad(image.clip(0), margin, mode), image
            for count in 3 * 2 ** np.arange(8):
                restored = restoration.richardson_lucy(padded, psf, count)
                restored = restored[margin:-margin, margin:-margin]
                if count > 3 and np.linalg.norm(restored - truth) > np.linalg.norm(best - truth):
                    break
                best = restored
            return best

        return _each_image(restore, data, _stacked(truths, data).expand_as(data))

    return solve


def deepinv_dpir_bm3d(operator: ddir.Blur, data: Tensor, delta: Tensor) -> Tensor:
    """deepinv's DPIR with BM3D, its strongest denoiser that needs no download."""
    import deepinv

    physics = deepinv.physics.BlurFFT(data.shape[-3:], operator.psf.float()[None, None])
    denoiser = deepinv.models.BM3D(use_legacy=False)
    deviations = (delta / data[0, 0].numel() ** 0.5).flatten().tolist()
    images = [
        deepinv.optim.DPIR(sigma, denoiser)(one[None], physics)
        for one, sigma in zip(data.flatten(0, 1), deviations, strict=True)
    ]
    return torch.cat(images).view_as(data)


def half_quadratic_splitting(denoiser: Callable[[Tensor, Tensor], Tensor]) -> Baseline:
    """Eight steps with the constants of Zhang et al.'s DPIR, for a circular blur."""

    def solve(operator: ddir.Blur, data: Tensor, delta: Tensor) -> Tensor:
        image = flat = data.flatten(0, 1)
        std = delta.view(-1, 1, 1, 1) / math.sqrt(flat[0].numel())
        point = torch.zeros_like(flat[0])
        point[..., 0, 0] = 1
        blur = torch.fft.rfft2(operator(point))
        target = blur.conj() * torch.fft.rfft2(flat)
        for share in torch.linspace(0, 1, 8):
            sigma = (49 / 255) ** (1 - share) * std**share
            damping = 0.23 * (std / sigma) ** 2
            fitted = (target + damping * torch.fft.rfft2(image)) / (blur.abs() ** 2 + damping)
            image = denoiser(torch.fft.irfft2(fitted, flat.shape[-2:]), sigma)
        return image.view_as(data)

    return solve


def _fft_step(blur: ddir.Blur, data: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Exact for a circular blur, and for a mirrored one on the mirrored image."""
    height, width = data.shape[-2:]

    def extended(images: Tensor) -> Tensor:
        if blur.boundary == "symmetric":
            images = torch.cat([images, images.flip(-1)], -1)
            images = torch.cat([images, images.flip(-2)], -2)
        return images

    power = transfer(blur.psf.float(), extended(data).shape[-2:]).abs() ** 2

    def step(_: Tensor, anchor: Tensor, penalty: Tensor) -> Tensor:
        downhill = extended(blur.adjoint(data - blur(anchor)))
        change = torch.fft.irfft2(
            torch.fft.rfft2(downhill) / (power + penalty), downhill.shape[-2:]
        )
        return anchor + change[..., :height, :width]

    return step


def _cg_step(radon: ddir.Radon, data: Tensor) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Warm-started conjugate gradients with the ramp preconditioner."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-3, -2, -1), keepdim=True)

    def step(image: Tensor, anchor: Tensor, penalty: Tensor) -> Tensor:
        downhill = radon.adjoint(data - radon(image)) + penalty * (anchor - image)
        ramp, direction, previous = radon.preconditioner(image), 0, 1
        for _ in range(4):
            scaled = ramp.inverse(penalty.flatten())(downhill.flatten(0, 1)).reshape(image.shape)
            size = dot(downhill, scaled)
            direction, previous = scaled + size / previous * direction, size
            pushed = radon.adjoint(radon(direction)) + penalty * direction
            length = size / dot(direction, pushed)
            image, downhill = image + length * direction, downhill - length * pushed
        return image

    return step


def _stacked(truths: Truths, like: Tensor) -> Tensor:
    """The truths of the batch that `sweep` has formed: all those of one shape."""
    return torch.stack([t for t in truths.values() if t.shape == like.shape[-2:]])[:, None]


def _each_image(function: Callable[..., np.ndarray], *batches: Tensor) -> Tensor:
    planes = (batch.flatten(0, 2).numpy() for batch in batches)
    images = np.stack([function(*one) for one in zip(*planes, strict=True)])
    return torch.from_numpy(images).to(batches[0]).view_as(batches[0])
