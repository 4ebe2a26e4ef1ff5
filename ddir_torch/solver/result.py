"""What a reconstruction returns."""

from dataclasses import dataclass, field
from enum import IntEnum

from torch import Tensor

from ..fidelity.base import DataFidelity

RUNNING = -1


class Status(IntEnum):
    """Why a problem stopped."""

    NOISE_LEVEL_REACHED = 0
    ITERATION_LIMIT = 1
    STALLED = 2
    NOT_FINITE = 3
    SETTLED = 4
    DOUBTFUL = 5

    @property
    def description(self) -> str:
        return self.name.lower().replace("_", " ")

    @property
    def remedy(self) -> str:
        """What to do about it; empty if the problem converged."""
        return _REMEDIES.get(self, "")


_REMEDIES = {
    Status.ITERATION_LIMIT: "allow more iterations, or check that the noise level is not too small",
    Status.STALLED: (
        "the model cannot fit the data that closely; check the PSF or geometry, "
        "or give a larger noise level"
    ),
    Status.NOT_FINITE: "look for NaN or infinity in the data, or from the operator or denoiser",
    Status.DOUBTFUL: "the data does not look as the model says, so check the result by eye",
}


@dataclass(frozen=True)
class History:
    """Each problem's course along the last axis, for K updates of the slowest.

    `residual_norm` and `error` (relative; None without a truth) have K + 1 entries, and hold their
    last value after a problem's stop. The weights `mu` and `lam` have K, and are 0 after it. So
    has `sigma`, the denoiser's strength under the default method (which `lam` holds too).
    """

    residual_norm: Tensor
    mu: Tensor
    lam: Tensor
    error: Tensor | None
    sigma: Tensor | None = None


@dataclass(frozen=True, repr=False)
class Result:
    """The images and, in the batch's shape, how each came about.

    Attributes:
        status: `Status` values.
        fidelity: the one used, with its estimates. Pass it on to treat more of the same data alike.
        faults: by name, masks of the samples found faulty, which broadcast to the data.
        doubts: for each sentence that names a likely cause, the problems whose result it may spoil.
        psf: the PSFs (..., C or 1, h, w) that were used, if the fidelity corrected any.
    """

    image: Tensor
    iterations: Tensor
    residual_norm: Tensor
    delta: Tensor
    noise_std: Tensor
    status: Tensor
    history: History | None = None
    fidelity: DataFidelity | None = None
    faults: dict[str, Tensor] = field(default_factory=dict)
    doubts: dict[str, Tensor] = field(default_factory=dict)
    psf: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        return (self.status == Status.NOISE_LEVEL_REACHED) | (self.status == Status.SETTLED)

    def __repr__(self) -> str:
        tally = f"{int(self.converged.sum())} of {self.status.numel()} converged"
        lines = [f"Result: image {tuple(self.image.shape)}, {tally}"]
        for status in Status:
            chosen = self.status == status
            if not chosen.any():
                continue
            low, high = map(int, self.iterations[chosen].aminmax())
            steps = f"{low}" if low == high else f"{low} to {high}"
            line = f"  {status.description}: {int(chosen.sum())}, after {steps} iterations"
            if status.remedy:
                places = [str(place) for place in chosen.nonzero()[:6].tolist() if place]
                listed = ", ".join(places[:5] + ["..."] * (len(places) > 5))
                line += f"{f' (at {listed})' if places else ''}: {status.remedy}"
            lines.append(line)
        lines += [f"  doubt about {int(at.sum())}: {cause}" for cause, at in self.doubts.items()]
        lines += [f"  {name}: {int(mask.sum())}" for name, mask in self.faults.items()]
        if self.fidelity and self.fidelity.summary:
            lines.append(f"  fidelity: {self.fidelity.summary}")
        return "\n".join(lines)
