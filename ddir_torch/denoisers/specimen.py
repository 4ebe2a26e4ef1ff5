"""The prior for specimens that shine on a dark ground: a small recurrent network."""

import functools
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..atomic import atomic_write
from .tnrd_files import shipped

MOST_STAGES = 20
_STAGES = 7  # that have constants of their own; later ones repeat the last
FEATURES, ADVICE, MEMORY = 8, 5, 3
_WIDTH = 16
_DATA_STEPS = 6  # in each stage
_VOXELS_AT_ONCE, _FEWEST_ROWS, _HALO = 2**19, 32, 3  # bands of rows bound the memory
_FORMAT = {"format": "ddir-specimen", "version": "1"}


class SpecimenPrior(nn.Module):
    """Three 3×3 convolutions, and for volumes one more along z. Stages differ only in biases.

    It also holds the length and momentum of each data step, since they are learned with it.
    Kernels are stored as matrices (outputs, inputs × taps).
    """

    def __init__(self, ndim: int) -> None:
        super().__init__()
        self.ndim = ndim

        def kernel(outputs: int, inputs: int, size: float) -> nn.Parameter:
            return nn.Parameter(size * torch.randn(outputs, inputs) / inputs**0.5)

        self.first = kernel(_WIDTH, 9 * (FEATURES + MEMORY), 1)
        self.second = kernel(_WIDTH, 9 * _WIDTH, 1.4)
        self.last = kernel(ADVICE + MEMORY, 9 * _WIDTH, 0.1)
        if ndim == 3:
            self.axial = kernel(_WIDTH, 3 * _WIDTH, 0)
        self.biases = nn.Parameter(torch.zeros(_STAGES + 1, 2 * _WIDTH + ADVICE + MEMORY))
        self.setting = nn.Parameter(torch.zeros(2, _WIDTH))
        self.lengths = nn.Parameter(torch.full((_STAGES, _DATA_STEPS), 1.5))
        self.momenta = nn.Parameter(torch.linspace(0.7, 0.95, _STAGES)[:, None] + 0 * self.lengths)

    def forward(self, features: Sequence[Tensor], setting: Tensor, stage: int) -> Tensor:
        """Advice and memory, stacked, from features and memory. Each is (N, depth, H, W).

        `setting` (N, 2) describes the blur and the voxel. A picture has a depth of 1.
        """
        height = features[0].shape[2]
        rows = max(_VOXELS_AT_ONCE * height // features[0].numel(), _FEWEST_ROWS)
        out = features[0].new_empty(ADVICE + MEMORY, *features[0].shape)
        for top in range(0, height, rows):
            start = max(top - _HALO, 0)
            seen = torch.stack([x[:, :, start : top + rows + _HALO] for x in features], -1)
            band = self._band(seen, setting, stage)[:, :, top - start : top - start + rows]
            out[:, :, :, top : top + rows] = band.movedim(-1, 0)
        return out

    def data_steps(self, stage: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The length and momentum of each."""
        stage = min(stage, _STAGES - 1)
        return zip(self.lengths[stage], self.momenta[stage], strict=True)

    def _band(self, features: Tensor, setting: Tensor, stage: int) -> Tensor:
        biases = self.biases[min(stage, _STAGES)]
        first, second, last = biases.split([_WIDTH, _WIDTH, ADVICE + MEMORY])
        hidden = _in_plane(features, self.first, None)
        hidden += (first + setting @ self.setting)[:, None, None, None]
        hidden = hidden.relu_()
        if self.ndim == 3:
            hidden = _along_z(hidden, self.axial).add_(hidden)
        return _in_plane(_in_plane(hidden, self.second, second).relu_(), self.last, last)

    def save(self, path: str | PathLike[str]) -> None:
        with atomic_write(Path(path)) as file:
            file.write(safetensors.torch.save(self.state_dict(), _FORMAT))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "SpecimenPrior":
        with safetensors.safe_open(path, "pt") as file:
            if not _FORMAT.items() <= (file.metadata() or {}).items():
                raise ValueError(f"{path} does not hold version 1 weights of a specimen prior")
        weights = safetensors.torch.load_file(path)
        with torch.random.fork_rng(devices=[]):
            prior = cls(3 if "axial" in weights else 2)
        prior.load_state_dict(weights)
        return prior


@functools.cache
def specimen_prior(ndim: int, device: torch.device, dtype: torch.dtype) -> SpecimenPrior:
    return SpecimenPrior.load(shipped(f"specimen-{ndim}d")).requires_grad_(False).to(device, dtype)


def _in_plane(values: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    planes = values.flatten(0, 1).permute(0, 3, 1, 2)
    out = functional.conv2d(planes, matrix.view(len(matrix), -1, 3, 3), bias, padding=1)
    return out.permute(0, 2, 3, 1).unflatten(0, values.shape[:2])


def _along_z(values: Tensor, matrix: Tensor) -> Tensor:
    columns = values.flatten(2, 3).permute(0, 3, 1, 2)
    out = functional.conv2d(columns, matrix.view(len(matrix), -1, 3, 1), padding=(1, 0))
    return out.permute(0, 2, 3, 1).unflatten(2, values.shape[2:4])
