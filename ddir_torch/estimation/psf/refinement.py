"""Two rounds of blind deconvolution, which mend the errors of a measured or estimated PSF."""

import torch
from torch import Tensor
from torch.nn import functional

from ...denoisers.default import default_prior
from ...denoisers.prior import contrast
from ...kernels.vectors import each
from .fourier import centred_transfer, gradients_of, grid_for, periodic, power
from .taps import fit_psf

# Picked on training photographs, and while looking at Levin's captures.
_SIGMAS = (0.2, 0.1, 0.05), (0.03,)  # of the denoiser in each round, over the contrast
_SPARSITY, _STEPS = 1e-5, 25


def refined(image: Tensor, is_known: Tensor, psf: Tensor, noise: Tensor) -> Tensor:
    """The PSFs (N, 1, h, w), of sum 1, that best take a rough restoration to images (N, 1, H, W).

    The restoration is by half-quadratic splitting on a periodic grid. Beyond the frame, each step
    takes the data to be what the last one predicts.
    """
    (height, width), (tall, wide) = image.shape[2:], psf.shape[2:]
    grid = grid_for(image, 2 * max(tall, wide))
    beyond, data = (0, grid[1] - width, 0, grid[0] - height), periodic(image, grid)
    is_seen = functional.pad(torch.ones_like(is_known), beyond)
    rim = (wide // 2 + 1,) * 2 + (tall // 2 + 1,) * 2  # where the scene is poorly known
    is_used = functional.pad(functional.pad(is_known, [-n for n in rim]), rim)
    used = functional.pad(is_used, beyond).to(image.dtype)
    prior = default_prior(image.device, image.dtype, "blur")
    anchor = torch.fft.rfft2(data) * centred_transfer(psf, grid).conj()
    for shares in _SIGMAS:
        response = centred_transfer(psf, grid)
        for sigma in (share * contrast(image) for share in shares):
            damping = each((noise / sigma) ** 2, image).clamp(min=1e-4)
            data = data.where(is_seen, torch.fft.irfft2(anchor * response, grid))
            fitted = torch.fft.rfft2(data) * response.conj() + damping * anchor
            scene = torch.fft.irfft2(fitted / (power(response) + damping), grid)
            scene = prior.denoise(scene, sigma, scene)[0]
            anchor = torch.fft.rfft2(scene)
        misses = gradients_of(data - torch.fft.irfft2(anchor * response, grid)) * used
        edges = torch.fft.rfft2(gradients_of(scene) * used)
        psf = fit_psf(psf, edges, response * edges + torch.fft.rfft2(misses), _SPARSITY, 0, _STEPS)
    return psf
