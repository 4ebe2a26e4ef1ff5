"""Two measured inputs, each with a model of a few lines."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor, fft

import ddir_torch as ddir

from ..measured.sheet import Case

_HELD_OUT, _CENTRE = 0.1, 10  # of the samples; and half the side of the fully sampled centre
_WAVELENGTH, _PIXEL = 0.660 / 1.33, 0.0851  # µm, in water
_DISTANCE = 17.0  # µm; where the back-propagated sphere is sharpest


def mri(data: Path) -> Case:
    """There is no full scan, so the score is the error on samples that no method has seen."""
    k = fft.ifftshift(torch.tensor(np.load(data / "mri/cartesian_ksp.npy")), (1, 2))
    y, x = (fft.fftfreq(n, 1 / n).abs() for n in k.shape[1:])
    window = torch.outer(
        *(torch.cos(torch.pi / 2 * (f / (_CENTRE + 1)).clamp(max=1)) for f in (y, x))
    )
    coils = fft.ifft2(k * window)
    coils /= coils.norm(dim=0)
    is_drawn = torch.rand(k.shape[1:], generator=torch.Generator().manual_seed(0)) < _HELD_OUT
    is_held = (k[0] != 0) & is_drawn & (window < 1e-6)
    is_seen = (k[0] != 0) & ~is_held

    def spectra(image: Tensor) -> Tensor:
        return fft.fft2(coils * image, norm="ortho")

    def combined(samples: Tensor) -> Tensor:
        return (coils.conj() * fft.ifft2(samples * is_seen, norm="ortho")).sum(0)

    def error(image: Tensor) -> float:
        return float((spectra(image) - k)[:, is_held].norm() / k[:, is_held].norm())

    def normal(values: np.ndarray) -> np.ndarray:
        return combined(spectra(torch.tensor(values).view(k.shape[1:]))).flatten().numpy()

    start, iterates = combined(k), []
    system = LinearOperator((start.numel(),) * 2, normal, dtype=np.complex64)
    cg(system, start.flatten().numpy(), maxiter=40, callback=lambda u: iterates.append(u.copy()))
    sense = min((torch.tensor(u).view_as(start) for u in iterates), key=error)
    result = ddir.reconstruct(lambda u: spectra(u) * is_seen, k * is_seen, initial=0 * start)
    images = {"zero-filled": start, "CG-SENSE, best count": sense, "ddir": result.image}
    scores = {name: error(image) for name, image in images.items()}
    return Case(
        "Measured MRI from 8 coils: relative error on held-out samples",
        "brain",
        scores | _verdict(result),
        {name: fft.fftshift(image.abs()) for name, image in images.items()},
        limits=(0, float(sense.abs().quantile(0.995))),
    )


def hologram(data: Path) -> Case:
    """A sphere's complex transmission, less 1, from one intensity over its background."""
    folder = data / "holography"
    frames = [np.asarray(Image.open(p), np.float32) for p in sorted(folder.glob("*.jpg"))]
    ratio = torch.tensor(frames[-1] / np.mean(frames[:-1], 0))
    intensity = torch.nn.functional.avg_pool2d(ratio[None] / ratio.median(), 2)[0]
    f = fft.fftfreq(len(intensity), 2 * _PIXEL)
    axial = (_WAVELENGTH**-2 - f**2 - f[:, None] ** 2).clamp(min=0).sqrt()
    transfer = torch.exp(2j * torch.pi * _DISTANCE * (axial - 1 / _WAVELENGTH)) * (axial > 0)

    def model(contrast: Tensor) -> Tensor:
        return (1 + fft.ifft2(fft.fft2(contrast) * transfer)).abs().square()

    plain = fft.ifft2(fft.fft2(intensity - 1) * transfer.conj())
    result = ddir.reconstruct(model, intensity, initial=0 * plain)
    images = {"back-propagation": plain, "ddir": result.image}
    row, column = np.unravel_index(int(plain.abs().argmax()), plain.shape)
    is_far = torch.tensor(np.hypot(*(np.indices(plain.shape) - [[[row]], [[column]]])) > 15)
    scores = {
        name: float((u - u[is_far].mean())[is_far].norm() / (u - u[is_far].mean()).norm()) ** 2
        for name, u in images.items()
    }
    return Case(
        "A measured hologram of one sphere: the share of the image's energy that lies away from it",
        "sphere",
        scores | _verdict(result),
        {"hologram": intensity - 0.75}
        | {n: (u - u[is_far].mean()).abs() for n, u in images.items()},
        limits=(0, 0.5),
    )


def _verdict(result: ddir.Result) -> dict[str, float | str]:
    status = ddir.Status(int(result.status)).description
    return {"noise_std": float(result.noise_std), "status": status}
