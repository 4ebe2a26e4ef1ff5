"""Total-variation denoising."""

import torch
from torch import Tensor, nn

from ..arrays import accepts_arrays
from ..checks import check_count, check_images, check_positive, per_problem
from ..kernels.elementwise import Samples, Sums, elementwise
from ..kernels.total_variation import prox
from ..kernels.vectors import each
from .prior import Prior, Scale
from .schedule import CONVEX

# Both were picked on crops of training photographs.
_WEIGHT_PER_SIGMA = 0.7
_FULL_STRENGTH = 0.027  # σ over the contrast, below which the weight falls as σ²


class TotalVariation(nn.Module):
    """The paper's denoiser, prox_{ω·TV}(u) / (1 + ω), with ω = `weight`.

    The division makes it a contraction. `tv(x, sigma)` is the plain prox instead, with its weight
    suited to noise of deviation `sigma`. Channels are denoised one by one.

    Args:
        iterations: of the inner solver. Its error falls about as 1 / iterations.
        warm_start: within one `reconstruct`, go on from the last step's solution, so that 2 or 3
            iterations are enough. Direct calls always start afresh.
    """

    def __init__(self, weight: float = 0.2, iterations: int = 40, warm_start: bool = False) -> None:
        super().__init__()
        check_positive("weight", weight)
        check_count("iterations", iterations)
        self.weight, self.iterations, self.warm_start = weight, iterations, warm_start

    @accepts_arrays
    def forward(self, images: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        return self._resume(images, sigma, None)[0]

    def prox(self, images: Tensor, weight: float | Tensor) -> Tensor:
        """argmin ½‖u − images‖² + weight·TV(u), with one weight or one for each problem."""
        return self._prox(images, "weight", weight, 1, None)[0]

    def extra_repr(self) -> str:
        return f"weight={self.weight}, iterations={self.iterations}, warm_start={self.warm_start}"

    def _as_prior(self, images: Tensor) -> Prior:
        return _TotalVariationPrior(self, images)

    def _resume(
        self, images: Tensor, sigma: float | Tensor | None, dual: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """`forward`, from the dual variables (N, C, 2, H, W) of an earlier call to its own."""
        if sigma is None:
            out, dual = self._prox(images, "weight", self.weight, 1, dual)
            return out.div_(1 + self.weight), dual
        return self._prox(images, "sigma", sigma, _WEIGHT_PER_SIGMA, dual)

    def _prox(
        self, images: Tensor, name: str, value: float | Tensor, factor: float, dual: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """With the weight factor·value."""
        check_images("images", images)
        check_positive(name, value, or_zero=True)
        planes = images.to(torch.promote_types(images.dtype, torch.float32))
        weights = factor * per_problem(name, value, planes)[..., None]
        weights = weights.expand(images.shape[:-2] or (1,)).flatten()
        start = None if dual is None else dual.flatten(0, -4)
        out, last = prox(planes.reshape(-1, *images.shape[-2:]), weights, self.iterations, start)
        dual = None if last is None or dual is None else last.view(dual.shape)
        return out.view(images.shape).to(images.dtype), dual


class _TotalVariationPrior(Prior):
    schedule, needs_sigma = CONVEX, False

    def __init__(self, tv: TotalVariation, images: Tensor) -> None:
        self._tv = tv
        self._weights = images.new_full((images.shape[:-2].numel(),), tv.weight)

    def warm_start(self, images: Tensor) -> Tensor:
        if not self._tv.warm_start:
            return super().warm_start(images)
        return images.new_zeros(*images.shape[:-2], 2, *images.shape[-2:])

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        strength = () if sigma is None else (each(sigma, images),)
        if not self._tv.warm_start:
            return self._tv(images, *strength), warm_start
        denoised, dual = self._tv._resume(images, strength[0] if strength else None, warm_start)
        assert dual is not None
        return denoised, dual

    def regularize(
        self, images: Tensor, sigma: Tensor, scale: Scale, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With α, this makes a fixed penalty on TV. A weight that fell as σ would oversmooth."""
        strength = sigma * (sigma / scale.contrast / _FULL_STRENGTH).clamp(max=1)
        return self.denoise(images, strength, warm_start)

    def removed(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        tv, planes = self._tv, images.flatten(0, -3)
        if sigma is not None or type(tv) is not TotalVariation:
            return super().removed(images, sigma, warm_start)
        start = warm_start.flatten(0, -4) if tv.warm_start else None
        out, dual = prox(planes, self._weights[: len(planes)], tv.iterations, start)
        warm_start = warm_start if dual is None else dual.view(warm_start.shape)
        return *_removed_by_tv(images, out.view(images.shape), 1 / (1 + tv.weight)), warm_start


@elementwise
def _removed_by_tv(images: Samples, prox: Samples, contraction: float) -> tuple[Samples, Sums]:
    removed = images - contraction * prox
    return removed, removed * removed
