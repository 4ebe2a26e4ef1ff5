"""What a reconstruction returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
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


class Choice(NamedTuple):
    """The names of what solved a problem, and what to try if it stalled."""

    method: str
    prior: str
    noise_model: str
    advice: str
    is_verified: bool = False


@dataclass(frozen=True, repr=False)
class Result:
    """The images and, in the batch's shape, how each came about.

    Attributes:
        status: `Status` values.
        fidelity: the one used, with its estimates. Pass it on to treat more of the same data alike.
            None if the batch was split for want of a GPU's memory.
        faults: by name, masks of the samples found faulty, which broadcast to the data.
        doubts: for each sentence that names a likely cause, the problems whose result it may spoil.
        psf: the PSFs (..., C or 1, h, w) that were used, if the fidelity corrected any.
        plan: for each choice of method, prior and noise model, the problems that it solved.
        estimates: by name, each channel's value and standard error, (..., C or 1, 2); 0 for a
            problem whose noise model has no such term.
        is_noise_bound: where the data does not determine the noise, so that `noise_std` and
            `delta` are only upper bounds.
        support: in the image's shape, where the data shows structure; None unless it was verified.
        parameters: by name, the values that `fit` used.
        parameter_errors: their standard errors; infinite where the data determines none.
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
    plan: dict[Choice, Tensor] = field(default_factory=dict)
    estimates: dict[str, Tensor] = field(default_factory=dict)
    is_noise_bound: Tensor | None = None
    support: Tensor | None = None
    parameters: dict[str, Tensor] = field(default_factory=dict)
    parameter_errors: dict[str, Tensor] = field(default_factory=dict)

    @property
    def undetermined(self) -> list[str]:
        """The fitted parameters with a value that the data does not determine, and so stayed."""
        return [name for name, errors in self.parameter_errors.items() if errors.isinf().any()]

    @property
    def method(self) -> Any:
        """The name of the method that ran; if they differ, nested lists in the batch's shape."""
        names = [choice.method for choice in self._choices()]
        if len(set(names)) < 2:
            return names[0] if names else None
        return np.reshape(names, self.status.shape).tolist()

    def describe(self) -> list[dict[str, Any]]:
        """For each problem of the flattened batch, its plan and its estimates as plain values."""
        found = {
            name: x.reshape(-1, *x.shape[-2:]).mT.tolist() for name, x in self.estimates.items()
        }
        return [
            {
                "method": choice.method,
                "prior": choice.prior,
                "noise_model": choice.noise_model,
                "estimates": {
                    name: _estimate(name, *rows[row])
                    for name, rows in found.items()
                    if any(map(any, rows[row]))
                },
            }
            for row, choice in enumerate(self._choices())
        ]

    def _choices(self) -> list[Choice]:
        masks = {choice: at.flatten().tolist() for choice, at in self.plan.items()}
        return [c for row in range(self.status.numel()) for c, at in masks.items() if at[row]]

    @property
    def is_blank(self) -> Tensor:
        """The problems that were verified, and in whose data no structure was found."""
        is_blank = self.status == RUNNING
        for choice, at in self.plan.items():
            if choice.is_verified and self.support is not None:
                is_blank = is_blank | at & ~torch.as_tensor(self.support).reshape(
                    *at.shape, -1
                ).any(-1).to(at.device)
        return is_blank & (self.status != Status.NOT_FINITE)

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
                advice = {choice.advice for choice in self.plan if status == Status.STALLED}
                line += (
                    f"{f' (at {listed})' if places else ''}: {next(iter(advice), status.remedy)}"
                )
            lines.append(line)
        lines += [f"  doubt about {int(at.sum())}: {cause}" for cause, at in self.doubts.items()]
        lines += [f"  {name}: {int(mask.sum())}" for name, mask in self.faults.items()]
        for choice, at in self.plan.items():
            names = f"{choice.method}; prior: {choice.prior}; noise: {choice.noise_model}"
            lines.append(
                f"  method for {int(at.sum())}: {names}{'; verified' * choice.is_verified}"
            )
        if count := int(self.is_blank.sum()):
            lines.append(f"  no structure was found in {count}: nothing stands out from the noise")
        lines.append(f"  noise_std: {_range(self.noise_std)}")
        if self.is_noise_bound is not None and (count := int(self.is_noise_bound.sum())):
            lines[-1] += f"; for {count} only an upper bound, as the data does not determine it"
        for name, values in self.estimates.items():
            if len(used := values[values.any(-1)]):
                error = f" ± {used[:, 1].max():.2g}" if used[:, 1].any() else ""
                lines.append(f"  {name}: {_range(used[:, 0])}{error}")
        for name, values in self.parameters.items():
            pairs = zip(values.flatten(), self.parameter_errors[name].flatten(), strict=True)
            lines.append(f"  {name}: {', '.join(_fitted(*pair) for pair in pairs)}")
        if self.fidelity and self.fidelity.summary:
            lines.append(f"  fidelity: {self.fidelity.summary}")
        return "\n".join(lines)


def _estimate(name: str, values: list[float], errors: list[float]) -> dict[str, Any]:
    value, error = (x[0] if len(x) == 1 else x for x in (values, errors))
    is_scaled = name != "correlation"
    return {"value": value, "error": error if any(errors) else None, "in_data_units": is_scaled}


def _fitted(value: Tensor, error: Tensor) -> str:
    if error.isinf():
        return f"{value:.4g} as given (not determined by the data)"
    return f"{value:.4g} ± {error:.2g}"


def _range(values: Tensor) -> str:
    low, high = (f"{float(x):.4g}" for x in values.detach().aminmax())
    return low if low == high else f"{low} to {high}"
