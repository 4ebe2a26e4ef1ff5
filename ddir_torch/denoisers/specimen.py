"""The prior for specimens that shine on a dark ground: a small recurrent network, and a U-Net."""

import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..kernels import buffers, network
from ..kernels.dispatch import Job
from .specimen_layers import SpecimenNetwork, along_z, enlarged, in_bands, in_plane, kernel
from .tnrd_files import shipped

MOST_STAGES = 12
_STAGES = 7  # that have constants of their own; later ones repeat the last
FEATURES, CONTROLS, MEMORY = 8, 5, 3
_WIDTH = 16
_DATA_STEPS = 6  # in each stage
_REFINER_INPUTS = FEATURES + MEMORY + 5
_FINE, _MIDDLE, _COARSE = 16, 32, 48  # the U-Net's channels


class SpecimenPrior(SpecimenNetwork):
    """Three 3×3 convolutions, and for volumes one more along z. Stages differ only in biases.

    It also holds the length and momentum of each data step, since they are learned with it.
    """

    name = "specimen"

    def __init__(self, ndim: int) -> None:
        super().__init__(ndim)
        self.first = kernel(_WIDTH, 9 * (FEATURES + MEMORY), 1)
        self.second = kernel(_WIDTH, 9 * _WIDTH, 1.4)
        self.last = kernel(CONTROLS + MEMORY, 9 * _WIDTH, 0.1)
        if ndim == 3:
            self.axial = kernel(_WIDTH, 3 * _WIDTH, 0)
        self.biases = nn.Parameter(torch.zeros(_STAGES + 1, 2 * _WIDTH + CONTROLS + MEMORY))
        self.setting = nn.Parameter(torch.zeros(2, _WIDTH))
        self.lengths = nn.Parameter(torch.full((_STAGES, _DATA_STEPS), 1.5))
        self.momenta = nn.Parameter(torch.linspace(0.7, 0.95, _STAGES)[:, None] + 0 * self.lengths)

    def forward(self, features: Sequence[Tensor], setting: Tensor, stage: int) -> Tensor:
        """Controls and memory, stacked, from features and memory. Each is (N, depth, H, W).

        `setting` (N, 2) describes the blur and the voxel.
        """
        own = functional.pad(setting @ self.setting, (0, _WIDTH + CONTROLS + MEMORY))
        matrices = self.first, self.axial if self.ndim == 3 else None, self.second, self.last
        return _layers(buffers.stack(features), *matrices, own + self.biases[min(stage, _STAGES)])

    def data_steps(self, stage: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The length and momentum of each."""
        stage = min(stage, _STAGES - 1)
        return zip(self.lengths[stage], self.momenta[stage], strict=True)


def _prior_layers(
    features: Tensor,
    first: Tensor,
    axial: Tensor | None,
    second: Tensor,
    last: Tensor,
    biases: Tensor,
) -> Tensor:
    """Features and outputs are (channels, N, depth, H, W), and `biases` has a row for each of N."""
    shifts = biases[:, None, None, None].split([len(first), len(second), len(last)], -1)

    def band(values: Tensor) -> Tensor:
        hidden = in_plane(values, first).add_(shifts[0]).relu_()
        hidden = hidden if axial is None else along_z(hidden, axial)
        return in_plane(in_plane(hidden, second).add_(shifts[1]).relu_(), last).add_(shifts[2])

    return in_bands(band, features.unbind(), len(last), halo=4)


def _example(random: Callable[..., Tensor]) -> tuple[Tensor, ...]:
    shapes = (3, 2, 4, 5, 23), (8, 27), (8, 24), (8, 72), (8, 72), (2, 24)
    return tuple(random(*shape) - 0.5 for shape in shapes)


_layers = Job(
    "specimen_prior", _prior_layers, fake=network.empty_output, example=_example, cpu=network.cpu
)


class SpecimenRefiner(SpecimenNetwork):
    """A U-Net of three levels that ends the last stage. It sees far enough to follow a filament.

    It has no biases, so its correction scales with its inputs, whatever the data's units.
    """

    name = "specimen-refiner"

    def __init__(self, ndim: int) -> None:
        super().__init__(ndim)
        widths = _FINE, _MIDDLE, _COARSE
        inputs = _REFINER_INPUTS, _FINE, _MIDDLE
        self.down = nn.ParameterList(map(kernel, widths, [9 * n for n in inputs], [1.2] * 3))
        self.before = nn.ParameterList(kernel(n, 9 * n, 1.2) for n in widths[1:])
        self.after = nn.ParameterList(kernel(n, 9 * n, 1.2) for n in widths)
        self.up = nn.ParameterList([kernel(4 * _FINE, _MIDDLE, 1), kernel(4 * _MIDDLE, _COARSE, 1)])
        self.last = kernel(1, _FINE, 0.02)
        if ndim == 3:
            self.axial_down = nn.ParameterList(kernel(n, 3 * n, 0) for n in widths)
            self.axial_up = nn.ParameterList(kernel(n, 3 * n, 0) for n in widths)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        """The correction to the root of the light. It and each input are (N, depth, H, W)."""
        return in_bands(self.correction, inputs, 1, halo=24)[0]

    def correction(self, inputs: Tensor) -> Tensor:
        """From inputs that are stacked along the last axis."""
        return self._level(inputs, 0) @ self.last.T

    def _level(self, values: Tensor, level: int) -> Tensor:
        values = in_plane(values, self.down[level], stride=2 if level else 1).relu_()
        if self.ndim == 3:
            values = along_z(values, self.axial_down[level])
        if level:
            values = in_plane(values, self.before[level - 1]).relu_() + values
        if level < len(self.up):
            values = values + enlarged(self._level(values, level + 1), self.up[level], values)
        if self.ndim == 3:
            values = along_z(values, self.axial_up[level])
        return in_plane(values, self.after[level]).relu_()


@functools.cache
def specimen_prior(ndim: int, device: torch.device, dtype: torch.dtype) -> SpecimenPrior:
    return SpecimenPrior.load(shipped(f"specimen-{ndim}d")).requires_grad_(False).to(device, dtype)


@functools.cache
def specimen_refiner(ndim: int, device: torch.device, dtype: torch.dtype) -> SpecimenRefiner:
    refiner = SpecimenRefiner.load(shipped(f"specimen-refiner-{ndim}d"))
    return refiner.requires_grad_(False).to(device, dtype)
