"""Total-variation denoising."""

from torch import Tensor, nn

from ..checks import check_count, check_images, check_positive, per_problem
from ..kernels.total_variation import prox

_WEIGHT_PER_SIGMA = 0.7


class TotalVariation(nn.Module):
    """The paper's denoiser, prox_{ω·TV}(u) / (1 + ω), with ω = `weight`.

    The division makes it a contraction. `tv(x, sigma)` is the plain prox instead, with its weight
    suited to noise of deviation `sigma`. Channels are denoised one by one.

    Args:
        iterations: of the inner solver. Its error falls about as 1 / iterations.
    """

    def __init__(self, weight: float = 0.2, iterations: int = 40) -> None:
        super().__init__()
        check_positive("weight", weight)
        check_count("iterations", iterations)
        self.weight, self.iterations = weight, iterations

    def forward(self, images: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        if sigma is None:
            return self.prox(images, self.weight).div_(1 + self.weight)
        check_images("images", images)
        check_positive("sigma", sigma, or_zero=True)
        return self.prox(images, _WEIGHT_PER_SIGMA * per_problem("sigma", sigma, images))

    def prox(self, images: Tensor, weight: float | Tensor) -> Tensor:
        """argmin ½‖u − images‖² + weight·TV(u), with one weight or one for each problem."""
        check_images("images", images)
        check_positive("weight", weight, or_zero=True)
        if images.element_size() < 4:
            return self.prox(images.float(), weight).to(images.dtype)
        weights = per_problem("weight", weight, images)[..., None].expand(images.shape[:-2] or (1,))
        planes = images.reshape(-1, *images.shape[-2:])
        return prox(planes, weights.reshape(-1), self.iterations).view(images.shape)

    def extra_repr(self) -> str:
        return f"weight={self.weight}, iterations={self.iterations}"
