"""What the specimen networks share: layers on (N, depth, H, W, channels), and their files.

Kernels are stored as matrices (outputs, inputs × taps). A picture has a depth of 1.
"""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import ClassVar, Self

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..atomic import atomic_write

_VOXELS_FOR_EACH_HALO_ROW = 2**16  # a wider halo needs taller bands to be worth its cost
_VOXELS_ON_A_GPU = 2**22  # about 1 GB; it has no cache to stay in, and each band costs launches


class SpecimenNetwork(nn.Module):
    """The form for volumes adds convolutions along z, whose names start with "axial"."""

    name: ClassVar[str]

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim

    def save(self, path: str | PathLike[str]) -> None:
        with atomic_write(Path(path)) as file:
            file.write(safetensors.torch.save(self.state_dict(), self._format()))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        with safetensors.safe_open(path, "pt") as file:
            if not cls._format().items() <= (file.metadata() or {}).items():
                raise ValueError(f"{path} does not hold version 1 weights of ddir-{cls.name}")
        weights = safetensors.torch.load_file(path)
        with torch.random.fork_rng(devices=[]):
            network = cls(3 if any(name.startswith("axial") for name in weights) else 2)
        network.load_state_dict(weights)
        return network

    @classmethod
    def _format(cls) -> dict[str, str]:
        return {"format": f"ddir-{cls.name}", "version": "1"}


def kernel(outputs: int, inputs: int, size: float) -> nn.Parameter:
    return nn.Parameter(size * torch.randn(outputs, inputs) / inputs**0.5)


def in_bands(
    layers: Callable[[Tensor], Tensor], features: Sequence[Tensor], outputs: int, halo: int
) -> Tensor:
    """The outputs of `layers`, stacked, for features (N, depth, H, W). Bands bound the memory.

    Each band starts at a multiple of `halo`, so that strides which divide it keep their phase.
    """
    height = features[0].shape[2]
    voxels = _VOXELS_FOR_EACH_HALO_ROW if features[0].is_cpu else _VOXELS_ON_A_GPU // halo
    rows = halo * max(voxels * height // features[0].numel(), 4)
    out = features[0].new_empty(outputs, *features[0].shape)
    for top in range(0, height, rows):
        start = max(top - halo, 0)
        band = layers(torch.stack([x[:, :, start : top + rows + halo] for x in features], -1))
        out[:, :, :, top : top + rows] = band[:, :, top - start : top - start + rows].movedim(-1, 0)
    return out


def in_plane(values: Tensor, matrix: Tensor, stride: int = 1) -> Tensor:
    """A 3×3 convolution."""
    planes = values.flatten(0, 1).permute(0, 3, 1, 2)
    out = functional.conv2d(planes, matrix.view(len(matrix), -1, 3, 3), None, stride, padding=1)
    return out.permute(0, 2, 3, 1).unflatten(0, values.shape[:2])


def along_z(values: Tensor, matrix: Tensor) -> Tensor:
    """The values, plus their convolution over three planes."""
    columns = values.flatten(2, 3).permute(0, 3, 1, 2)
    out = functional.conv2d(columns, matrix.view(len(matrix), -1, 3, 1), padding=(1, 0))
    return out.permute(0, 2, 3, 1).unflatten(2, values.shape[2:4]) + values


def enlarged(values: Tensor, matrix: Tensor, like: Tensor) -> Tensor:
    """Each pixel becomes 2×2 pixels with the channels of `like`, and the result gets its size."""
    cells = functional.linear(values, matrix).unflatten(-1, (2, 2, -1)).transpose(3, 4)
    return cells.flatten(4, 5).flatten(2, 3)[:, :, : like.shape[2], : like.shape[3]]
