"""The same work, done with other libraries. All of it is float32."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import io, ndimage
from skimage import transform
from torch import Tensor
from torch.nn import functional

import ddir_torch as ddir
from ddir_torch.denoisers.tnrd_files import dct_basis
from ddir_torch.extras import import_extra

from .timing import SIGMA, on_every_core

Array = np.ndarray
Residual = Callable[[Any, Any], tuple[Any, Any]]  # from u and v to r and G'(u)* r

_peer = partial(import_extra, extra="benchmark", purpose="this benchmark")

scipy_blur = partial(ndimage.gaussian_filter, sigma=SIGMA)
scipy_median = partial(ndimage.median_filter, size=3)


def blur_residual(u: Array, v: Array) -> tuple[Array, Array]:
    r = scipy_blur(u) - v
    return r, scipy_blur(r)


def numpy_ddir(
    method: ddir.DDIR,
    residual: Residual,
    denoise: Callable[[Array], Array],
    data: Tensor,
    start: Tensor,
    steps: int,
) -> Array:
    """Algorithm 1 with the paper's tooling, an image to a core."""

    def solve(problem: tuple[Array, Array]) -> Array:
        u, v = problem
        for k in range(steps):
            (r, g), d = residual(u, v), method.h(k) * (u - denoise(u))
            size = np.einsum("ij,ij", r, r)  # not BLAS, whose own threads would fight with these
            mu = min(method.gamma0 * size / np.einsum("ij,ij", g, g), method.gamma1)
            lam = min(method.nu0 * size / np.einsum("ij,ij", d, d), method.nu1) if d.any() else 0
            u = u - mu * g - lam * d
        return u

    return np.stack(on_every_core(solve, zip(planes(start), planes(data), strict=True)))


def planes(images: Tensor) -> Array:
    return images[:, 0].cpu().numpy()


def skimage_project(image: Array, angles: Array) -> Array:
    return transform.radon(image, angles, circle=False).T


def skimage_back_project(sinogram: Array, angles: Array, side: int) -> Array:
    """Unfiltered `iradon`, scaled to be the adjoint but for its interpolation."""
    image = transform.iradon(sinogram.T, angles, side, filter_name=None, circle=False)
    return image * (2 * len(angles) / np.pi)


def phase_ct_residual(angles: Array, u: Array, v: Array) -> tuple[Array, Array]:
    field = skimage_project(u, angles)
    r = field**2 - v
    return r, skimage_back_project(2 * field * r, angles, len(u))


def skimage_there_and_back(image: Array, angles: Array) -> Array:
    return skimage_back_project(skimage_project(image, angles), angles, len(image))


def astra_there_and_back(image: Array, angles: Array, kind: str = "linear") -> Array:
    """Of its CPU projectors that interpolate, "linear" is the quickest. "cuda" is its GPU's."""
    astra = _peer("astra")
    volume, detectors = astra.create_vol_geom(*image.shape), int(np.ceil(2**0.5 * len(image)))
    scan = astra.create_proj_geom("parallel", 1.0, detectors, np.deg2rad(angles))
    projector = astra.create_projector(kind, scan, volume)
    sinogram_id, sinogram = astra.create_sino(image, projector)
    image_id, back = astra.create_backprojection(sinogram, projector)
    astra.data2d.delete([sinogram_id, image_id])
    astra.projector.delete(projector)
    return back


def deepinv_blur(psf: Tensor, like: Tensor) -> Any:
    deepinv = _peer("deepinv")
    return deepinv.physics.BlurFFT(like.shape[1:], psf.to(like)[None, None], device=like.device)


def deepinv_median() -> Callable[[Tensor], Tensor]:
    deepinv = _peer("deepinv")
    return deepinv.models.MedianFilter(3)


def deepinv_prox(weight: float, iterations: int, tau: float) -> Callable[[Tensor], Tensor]:
    """The prox of TV. Each call goes on from the last, so a few iterations can be enough."""
    deepinv = _peer("deepinv")
    return deepinv.models.TVDenoiser(tau=tau, rho=1.5, n_it_max=iterations, crit=0, ths=weight)


def deepinv_ddir(blur: Any, denoise: Callable[[Tensor], Tensor], v: Tensor, steps: int) -> Tensor:
    def squared_norm(x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=(1, 2, 3), keepdim=True) ** 2

    method, u = ddir.DDIR(), v
    for k in range(steps):
        r = blur.A(u) - v
        g, d, size = blur.A_adjoint(r), method.h(k) * (u - denoise(u)), squared_norm(r)
        mu = (method.gamma0 * size / squared_norm(g)).clamp(max=method.gamma1)
        lam = (method.nu0 * size / squared_norm(d)).clamp(max=method.nu1)
        u = u - mu * g - lam * d
    return u


def deepinv_admm(
    blur: Any, data: Tensor, weight: float, gamma: float, inner: int, tau: float
) -> Iterator[Tensor]:
    """The iterates of its ADMM for ½‖Gu − v‖² + weight·TV(u), without the optimiser's overhead."""
    prox, z, dual = deepinv_prox(weight * gamma, inner, tau), data, torch.zeros_like(data)
    for _ in itertools.count():
        moved = blur.prox_l2(z - dual, data, gamma) + dual
        z = prox(moved)
        dual = moved - z
        yield z


def direct_tnrd(path: Path, device: torch.device) -> Callable[[Tensor], Tensor]:
    """Chen and Pock's 5×5 model in eager torch, summing every Gaussian at every pixel."""
    variables = io.loadmat(path, simplify_cells=True)
    columns, gaussians = torch.tensor(variables["cof"].T), variables["MFS"]
    coefficients, log_p, heights = columns.float().to(device).split([576, 1, 24 * 63], 1)
    basis = dct_basis(5).flatten(1).to(coefficients)
    filters = functional.normalize(coefficients.view(-1, 24, 24) @ basis, dim=2).view(-1, 24, 5, 5)
    centres, scale = gaussians["means"].tolist(), -gaussians["precision"] / 2

    def denoise(images: Tensor) -> Tensor:
        u = noisy = 255 * images
        rows, cols = (np.pad(np.arange(side), 4, "symmetric") for side in images.shape[2:])
        for taps, p, weights in zip(filters, log_p.exp(), heights.view(-1, 24, 63), strict=True):
            responses = functional.conv2d(u[:, :, rows][..., cols], taps[:, None])
            influence = torch.zeros_like(responses)
            for centre, weight in zip(centres, weights.T, strict=True):
                # The clamp avoids denormal numbers, which would slow it unfairly.
                bump = (responses - centre).square_().mul_(scale).clamp_(min=-50).exp_()
                influence.addcmul_(bump, weight[:, None, None])
            u = u - p * (u - noisy) - functional.conv2d(influence, taps.flip(1, 2)[None])
        return u / 255

    return denoise
