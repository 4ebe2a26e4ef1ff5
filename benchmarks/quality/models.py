"""Models with a parameter that is not quite known, and their data as SciPy and NumPy make it."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn
from torch.nn import functional

import ddir_torch as ddir

WAVELENGTH = 0.5  # in pixels


class Soft(nn.Module):
    def __init__(self, sigma: float) -> None:
        super().__init__()
        self.sigma = nn.Parameter(torch.tensor(sigma))

    def forward(self, images: Tensor) -> Tensor:
        return ddir.Blur(ddir.gaussian_psf(self.sigma, 10))(images)


class Frames(nn.Module):
    """Two frames of half the size, of which the second is shifted and has a gain of its own."""

    def __init__(self, shift: tuple[float, float], gain: float = 1.0, sigma: float = 1.0) -> None:
        super().__init__()
        self.shift, self.gain, self.sigma = (
            nn.Parameter(torch.tensor(value)) for value in (shift, gain, sigma)
        )

    def forward(self, images: Tensor) -> Tensor:
        down, across = (2 * torch.pi * x for x in _frequencies(images))
        spectrum = torch.fft.fft2(images) * torch.exp(-0.5 * self.sigma**2 * (down**2 + across**2))
        moved = self.gain * torch.exp(-1j * (down * self.shift[0] + across * self.shift[1]))
        frames = torch.fft.ifft2(torch.cat([spectrum, spectrum * moved], 1)).real
        return functional.avg_pool2d(frames, 2)


class Hologram(nn.Module):
    """The intensity at a distance behind an object whose transmission is the image."""

    def __init__(self, distance: float) -> None:
        super().__init__()
        self.distance = nn.Parameter(torch.tensor(distance))

    def forward(self, images: Tensor) -> Tensor:
        down, across = _frequencies(images)
        phase = -torch.pi * WAVELENGTH * self.distance * (down**2 + across**2)
        field = torch.fft.ifft2(torch.fft.fft2(images) * torch.exp(1j * phase))
        return field.real.square() + field.imag.square()


class Case(NamedTuple):
    """`model(factor)` has the fitted parameters at that multiple of their true values."""

    model: object
    names: list[str]
    data: Tensor
    truth: Tensor


def case(kind: str, scene: np.ndarray, noise: float) -> Case:
    if kind == "width":
        clean, names = ndimage.gaussian_filter(scene, 1.5)[None], ["sigma"]
    elif kind == "distance":
        scene, (down, across) = (
            0.5 + scene / 2,
            np.meshgrid(*map(np.fft.fftfreq, scene.shape[::-1])),
        )
        chirp = np.exp(-1j * np.pi * WAVELENGTH * 60 * (down**2 + across**2))
        clean, names = abs(np.fft.ifft2(np.fft.fft2(scene) * chirp))[None] ** 2, ["distance"]
    else:
        soft = ndimage.gaussian_filter(scene, 1.0, mode="wrap")
        frames = np.stack([soft, 0.8 * ndimage.shift(soft, (1.0, -3.0), mode="grid-wrap")])
        clean = frames.reshape(2, len(scene) // 2, 2, -1, 2).mean((2, 4))
        names = {"all three": ["shift", "gain", "sigma"]}.get(kind, [kind])
    model = {
        "width": lambda f: Soft(1.5 * f),
        "distance": lambda f: Hologram(60.0 * f),
        "shift": lambda f: Frames((f, -3.0 * f), 0.8),
        "gain": lambda f: Frames((1.0, -3.0), 0.8 * f),
        "all three": lambda f: Frames((f, -3.0 * f), 0.8 * f, f),
    }[kind]
    data = np.random.default_rng(0).normal(clean, noise)
    return Case(model, names, torch.tensor(data).float(), torch.tensor(scene).float()[None])


def _frequencies(images: Tensor) -> tuple[Tensor, Tensor]:
    down, across = (torch.fft.fftfreq(n, device=images.device) for n in images.shape[-2:])
    return down[:, None], across
