"""A result's frame, and what the data says of any image in it."""

import torch
from torch import Tensor

from ..fidelity.base import Estimate
from ..kernels.vectors import each, random_signs, ratio
from ..solver.problem import Problem


class Evidence:
    """The model for images without their margins, which stay as they are in the `result`."""

    def __init__(self, problem: Problem, result: Tensor) -> None:
        self._operator, self._result = problem.operator, result
        self.estimate = Estimate(problem.operator, result)
        self.measurement = problem.fidelity.reweight(problem.measurement, self.estimate)
        self.noise_std = problem.noise_std
        psf = problem.operator.bound_psf()
        # The light in a pixel of the image that changes the data by one deviation.
        self.noise_light = self.noise_std / (1 if psf is None else psf.flatten(2).sum(2).mean(1))
        self._push, self._pull = problem.operator.linearize(result)
        places = torch.arange(result[0, 0].numel(), device=result.device)
        self._frame = self._operator.crop_margins(places.view(1, 1, *result.shape[2:])).flatten()

    def framed(self, images: Tensor, margins: Tensor | None = None) -> Tensor:
        """With the margins of these other images, or else with zeros."""
        if images.shape == self._result.shape:
            return images
        margins = images.new_zeros(self._result.shape) if margins is None else margins.clone()
        margins.flatten(2).index_copy_(2, self._frame, images.flatten(2))
        return margins

    def push(self, change: Tensor) -> Tensor:
        return self._push(self.framed(change))

    def pull(self, residual: Tensor) -> Tensor:
        return self._operator.crop_margins(self._pull(residual))

    def residual(self, images: Tensor) -> Tensor:
        return self._operator(self.framed(images, self._result)) - self.measurement.data

    def lacking(self, residual: Tensor) -> Tensor:
        """−GᵀW·residual, which is positive where the data asks for more."""
        return self.pull(-self.measurement.weigh(residual))

    def noise(self, count: int) -> list[Tensor]:
        """Residuals of pure noise."""
        signs, weights = random_signs(self.measurement.data), self.measurement.weights
        scale = each(self.noise_std, signs)
        scale = scale if weights is None else ratio(scale, weights.sqrt())
        step = int(signs[0].numel() * 0.618 / count)  # the golden ratio repeats no row or view
        return [scale * signs.flatten(1).roll(n * step, 1).view(signs.shape) for n in range(count)]
