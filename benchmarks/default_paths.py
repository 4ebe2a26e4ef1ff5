"""One simulated problem for each path that the default can take, at any size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from skimage import data as samples
from torch import Tensor
from torch.nn import functional

import ddir_torch as ddir

_PHOTONS, _OFFSET, _READ_NOISE = 3000, 100, 2


class Work(NamedTuple):
    """`method` is what the plan should choose. Without an operator, the PSF is estimated."""

    operator: Any
    data: Tensor
    method: str = "PreconditionedDDIR"
    initial: Tensor | None = None

    def run(self, device: torch.device | str, **options: Any) -> tuple[Tensor, ddir.Result | None]:
        """The images or the PSFs, and the whole result if there is one."""
        if self.operator is None:
            return ddir.estimate_psf(self.data.to(device)), None
        initial = None if self.initial is None else self.initial.to(device)
        result = ddir.reconstruct(self.operator, self.data.to(device), initial=initial, **options)
        return result.image, result


def _random() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _pictures(count: int, sides: tuple[int, ...], channels: int = 1) -> Tensor:
    picture = torch.tensor(samples.astronaut()).permute(2, 0, 1)[None, :channels] / 255
    turned = torch.cat([picture.rot90(turn, (2, 3)) for turn in range(count)])
    return functional.interpolate(turned, sides, mode="bilinear", antialias=True)


def _balls(count: int, sides: tuple[int, ...], radius: float, extent: float = 1) -> Tensor:
    """Twelve in each image, with their centres in that share of it."""
    axes = [torch.arange(side) - (side - 1) / 2 for side in sides]
    places = torch.stack(torch.meshgrid(axes, indexing="ij"), -1).flatten(0, -2)
    centres = torch.rand(count, 12, len(sides), generator=_random()) - 0.5
    distances = torch.cdist(extent * centres * torch.tensor(sides), places)
    return (radius - distances).clamp(0, 1).sum(1).view(count, 1, *sides)


def _noisy(operator: Any, scenes: Tensor) -> Work:
    return Work(operator, ddir.add_noise(operator(scenes), 0.01, generator=_random())[0])


def _blur(psf: Tensor, boundary: str, channels: int, count: int, side: int) -> Work:
    blur = ddir.Blur(psf, boundary)
    return _noisy(blur, _pictures(count, blur.image_shape_for((side, side)), channels))


def _volume_blur() -> ddir.Blur:
    taps = ddir.gaussian_psf(1.0, 2)
    return ddir.Blur(taps.sum(0)[:, None, None] * taps, "open", ndim=3)


def _volume(count: int, side: int) -> Work:
    blur = _volume_blur()
    sides = blur.image_shape_for((side // 4, side // 2, side // 2))
    return _noisy(blur, 1 + _balls(count, sides, side / 8))


def _photons(ndim: int, count: int, side: int) -> Work:
    blur = _volume_blur() if ndim == 3 else ddir.Blur(_GAUSSIAN, "open")
    sides = blur.image_shape_for((side // 4, side, side) if ndim == 3 else (2 * side, 2 * side))
    light = blur(_PHOTONS * _balls(count, sides, side / 16)).clamp(min=0)
    counts = torch.normal(torch.poisson(light, _random()), _READ_NOISE, generator=_random())
    return Work(blur, counts + _OFFSET, "GuidedLucy")


def _scan(count: int, side: int) -> Work:
    scanner = ddir.Radon(side, torch.arange(side) * 180 / side)
    return _noisy(scanner, _balls(count, (side, side), side / 8, 0.5) / side)


def _cone(count: int, side: int) -> Work:
    side //= 2
    scanner = ddir.ConeBeam(side, torch.arange(side) * 360 / side, source_distance=3 * side)
    return _noisy(scanner, _balls(count, (side,) * 3, side / 8, 0.5) / side)


def _function(count: int, side: int) -> Work:
    scenes = _pictures(count, (side, side))
    pooled = _noisy(lambda images: functional.avg_pool2d(images, 2), scenes)
    return pooled._replace(initial=torch.zeros_like(scenes))


def _blind(count: int, side: int) -> Work:
    return _blur(torch.eye(7) / 7, "open", 1, count, 2 * side)._replace(operator=None)


_GAUSSIAN = ddir.gaussian_psf(1.5)

# From a count of problems and a side, which volumes divide so that they stay small.
PATHS: dict[str, Callable[[int, int], Work]] = {
    "blur, circular": partial(_blur, _GAUSSIAN, "circular", 1),
    "blur, open": partial(_blur, _GAUSSIAN, "open", 1),
    "blur, open, colour": partial(_blur, _GAUSSIAN, "open", 3),
    "streak, open": partial(_blur, torch.eye(15) / 15, "open", 1),
    "3-D blur": _volume,
    "photons": partial(_photons, 2),
    "3-D photons": partial(_photons, 3),
    "CT": _scan,
    "cone": _cone,
    "a plain function": _function,
    "blind": _blind,
}
VOLUMES = ("3-D blur", "3-D photons", "cone")
