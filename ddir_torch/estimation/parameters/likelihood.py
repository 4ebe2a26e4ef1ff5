"""The marginal likelihood of a model's parameters θ, with the images integrated out.

    data ~ N(G(mean), V),    V = J C Jᵀ + s²,    C = level·|ω|^−exponent·exp(−softness·ω²)

Unlike the misfit of the best image, it charges a model for the detail that it would have passed and
the data does not hold, so a blur does not collapse to a point. Each problem has its own noise s,
level, exponent and softness, here called its nuisances.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...fidelity.measurement import Measurement
from ...kernels.vectors import as_real, dot, each, random_signs, ratio, squared_norm
from ...operators.base import Operator
from .posterior import Linearised, Posterior, cosine, frequencies

# The usual exponent and softness of a training photograph, and their deviations. The softness errs
# upwards, as a blur that is fitted too wide does more harm than one too narrow.
_EXPONENT, _SOFTNESS = (2.4, 0.3), (0.2, 0.28)
_FIRST_NOISE, _LEAST_NOISE = 0.03, 1e-5  # of the data's variance; a noisy start smooths the search
_DIFFERENCE = 3e-3  # of a parameter's scale
# A solve's error, over the noise's energy. It enters a gradient to first order, a cost to second.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-6, 3e-3
NUISANCES = 4


class Slopes(NamedTuple):
    """Of −2 log likelihood, for each problem's nuisances and then θ; on the host, in float64.

    Attributes:
        gradient: (N, D).
        curvature: (N, D, D), its expectation, which is twice Fisher's information.
        rounding: (N, D), how much of the curvature's diagonal may come from inexact solves.
        effect: (P, P), the inner products of θ's effects on the data, over the noise's variance.
        mimicked: (P, P), the part of those that a shift of the images has too.
    """

    gradient: Tensor
    curvature: Tensor
    rounding: Tensor
    effect: Tensor
    mimicked: Tensor


class Likelihood:
    """Of N problems. `model_at(θ)` sets the parameters, in units of their scale, and gives G."""

    def __init__(
        self, model_at: Callable[[Tensor], Operator], measurement: Measurement, flat: Tensor
    ) -> None:
        self._model_at, weights = model_at, measurement.weights
        self._whitening = 1.0 if weights is None else weights.sqrt()
        self._data, self._images = self._whitening * measurement.data, cosine(flat)
        # An exact zero was not measured.
        self._samples = as_real(self._data).flatten(1).count_nonzero(1).to(flat).clamp(min=1)
        size = frequencies(flat)
        self._is_detail = size > 0  # the mean has no prior
        logs = size.where(self._is_detail, 1).log()
        self._basis = torch.stack([size**0, -logs, -(size**2)]) * self._is_detail
        self._responses: dict[int, Tensor] = {}

    def start(self, theta: Tensor) -> None:
        """Take nearly all of the data's variance for the scene's."""
        model = self._linearised(theta)
        energy = squared_norm(self._data - model.predicted).clamp(min=1e-30)
        usual = energy.new_tensor([0, 0, _EXPONENT[0], _SOFTNESS[0]])
        self._nuisances = usual.repeat(len(energy), 1)
        passed = ratio(model.gains(self._images), self._damping()).flatten(1).sum(1)
        self._nuisances[:, 0] = (_FIRST_NOISE * energy / self._samples).log()
        self._nuisances[:, 1] = (energy / passed.clamp(min=1e-30)).log()
        self._least_noise = (_LEAST_NOISE * energy / self._samples).log()

    def move(self, change: Tensor) -> None:
        """Add (N, NUISANCES) to the nuisances."""
        self._nuisances += change.to(self._nuisances)
        self._nuisances[:, 0].clamp_(min=self._least_noise)

    def cost(self, theta: Tensor) -> float:
        """−2 log likelihood a sample, roughly and but for a constant; infinite if θ is refused.

        It is that of the best common factor on noise and level.
        """
        try:
            posterior, images, residual = self._fitted(theta, _ROUGH_TOLERANCE)
        except ValueError:
            return math.inf
        damping = posterior.damping
        energy = squared_norm(residual) + dot(images, damping * images)
        costs = self._samples * energy.log() + posterior.log_determinant(_ROUGH_TOLERANCE)
        costs -= damping.where(self._is_detail, 1).log().flatten(1).sum(1)
        return float((costs.sum() / self._samples.sum()).nan_to_num(math.inf, math.inf, math.inf))

    def slopes(self, theta: Tensor) -> Slopes:
        """The gradient is what a simulation from the model shows, less what the data does.

        This also moves the images, at which a nonlinear model is linearised next.
        """
        posterior, images, residual = self._fitted(theta, _TOLERANCE)
        model, damping, self._images = posterior.model, posterior.damping, images
        # The best common factor on noise and level has a closed form.
        noise = (squared_norm(residual) + dot(images, damping * images)) / self._samples
        noise = noise.maximum(self._least_noise.exp())
        self._nuisances[:, :2] += (noise.log() - self._nuisances[:, 0])[:, None]
        twin, twin_residual = self._simulated(posterior)
        excess = damping * (twin.square() - images.square())
        gradient = [squared_norm(twin_residual) - squared_norm(residual)]
        gradient += [(excess * term).flatten(1).sum(1) for term in self._basis]
        # Each ∂V·V⁻¹·simulation, as x + J·q/damping.
        columns = [(twin_residual, 0 * twin)]
        columns += [(0 * residual, term * damping * twin) for term in self._basis]
        effects = []
        for step in _DIFFERENCE * torch.eye(len(theta), dtype=theta.dtype, device="cpu"):
            ahead, behind = (self._outputs(theta + s, twin, twin_residual) for s in (step, -step))
            effect, on_mean, on_twin, pulled = (
                (x - y) / (2 * _DIFFERENCE) for x, y in zip(ahead, behind, strict=True)
            )
            gradient.append(2 * dot(twin_residual, on_twin) - 2 * dot(residual, effect))
            # A change of the data's mean counts twice as much as one of its variance.
            columns.append((on_twin + 2**0.5 * on_mean, pulled * self._is_detail))
            effects.append(effect)
        self._model_at(theta)

        unexplained = [self._unexplained(posterior, n, *column) for n, column in enumerate(columns)]
        rows, errors = (torch.stack(x, 1) for x in zip(*unexplained, strict=True))
        gradients, curvature, errors = (
            (x / each(noise, x)).cpu().double()
            for x in (torch.stack(gradient, 1), rows @ rows.mT, errors)
        )
        for index, (usual, deviation) in ((2, _EXPONENT), (3, _SOFTNESS)):
            gradients[:, index] += 2 * (self._nuisances[:, index].cpu() - usual) / deviation**2
            curvature[:, index, index] += 2 / deviation**2
        return Slopes(gradients, curvature, errors, *self._against_shifts(model, effects))

    def _linearised(self, theta: Tensor) -> Linearised:
        return Linearised(self._model_at(theta), self._images, self._whitening)

    def _damping(self) -> Tensor:
        logs = torch.tensordot(self._nuisances[:, 1:], self._basis, 1)[:, None]
        damping = (each(self._nuisances[:, 0], logs) - logs).exp() * self._is_detail
        return damping.expand_as(self._images)

    def _tolerance(self, share: float) -> Tensor:
        return share * self._samples * self._nuisances[:, 0].exp()

    def _fitted(self, theta: Tensor, tolerance: float) -> tuple[Posterior, Tensor, Tensor]:
        """The likeliest images, by one Gauss–Newton step, and their residual."""
        model, damping = self._linearised(theta), self._damping()
        posterior = Posterior(model, model.gains(self._images), damping)
        residual = self._data - model.predicted
        downhill = model.pull(residual) - damping * self._images
        step = posterior.solve(downhill, self._tolerance(tolerance)).x
        return posterior, self._images + step, residual - model.push(step)

    def _simulated(self, posterior: Posterior) -> tuple[Tensor, Tensor]:
        """As `_fitted`, for data drawn from the model. The draws are the same in every step."""
        root, std = posterior.damping.sqrt(), each(self._nuisances[:, 0] / 2, self._data).exp()
        # Two draws from one seed must not be the same.
        scene, noise = std * random_signs(root).flip(-1), std * random_signs(self._data)
        noise, model = noise * (self._data != 0) * (1 + noise.is_complex()) ** 0.5, posterior.model
        pulled, tolerance = model.pull(noise) - root * scene, self._tolerance(_TOLERANCE)
        self._responses[-1] = error = posterior.solve(pulled, tolerance, self._responses.get(-1)).x
        return (ratio(scene, root) + error) * self._is_detail, noise - model.push(error)

    def _outputs(self, theta: Tensor, twin: Tensor, residual: Tensor) -> tuple[Tensor, ...]:
        operator = self._model_at(theta)
        model = Linearised(operator, self._images, self._whitening)
        mean = self._whitening * operator(cosine(self._images * ~self._is_detail, inverse=True))
        return model.predicted, mean, model.push(twin), model.pull(residual)

    def _against_shifts(self, model: Linearised, effects: list[Tensor]) -> tuple[Tensor, Tensor]:
        images = cosine(self._images, inverse=True)
        axes = [axis for axis in range(2, images.ndim) if images.shape[axis] > 1]
        periodic = [_periodic_slope(images, axis) for axis in axes]
        shifts = [model.push(cosine(x)) for x in (*torch.gradient(images, dim=axes), *periodic)]
        rows, count = (
            torch.stack([as_real(x).flatten(1) for x in effects + shifts], 1),
            len(effects),
        )
        gram = (rows @ rows.mT / each(self._nuisances[:, 0], rows).exp()).cpu().double()
        mixed = gram[:, :count, count:]
        mimicked = mixed @ gram[:, count:, count:].pinverse(1e-6) @ mixed.mT
        return gram[:, :count, :count].sum(0), mimicked.sum(0)

    def _unexplained(
        self, posterior: Posterior, number: int, x: Tensor, q: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What no change of the images explains of a column: its squared norm is s²·⟨·, V⁻¹·⟩."""
        model, root, last = posterior.model, posterior.damping.sqrt(), self._responses.get(number)
        response, error, _ = posterior.solve(
            model.pull(x) - q, self._tolerance(_ROUGH_TOLERANCE), last
        )
        self._responses[number] = response
        parts = as_real(x - model.push(response)), root * response + ratio(q, root)
        return torch.cat([part.flatten(1) for part in parts], 1), error


def _periodic_slope(images: Tensor, axis: int) -> Tensor:
    spectrum = torch.fft.rfft(images.movedim(axis, -1))
    spectrum *= 1j * torch.arange(spectrum.shape[-1], device=images.device)
    return torch.fft.irfft(spectrum, images.shape[axis]).movedim(-1, axis) / images.shape[axis]
