"""The median filter."""

from torch import Tensor, nn

from ..arrays import accepts_arrays
from ..checks import check_count, check_images
from ..kernels.median import median, removed_by_median
from .foreign import FixedStrength
from .prior import Prior


class Median(nn.Module):
    """The median of each `size` × `size` window, equal to `scipy.ndimage.median_filter`."""

    def __init__(self, size: int = 3) -> None:
        super().__init__()
        check_count("size", size)
        self.size = size

    @accepts_arrays
    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images)
        return median(images.reshape(-1, *images.shape[-2:]), self.size).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"size={self.size}"

    def _as_prior(self, images: Tensor) -> Prior | None:
        if type(self) is not Median:
            return None
        prior = _MedianPrior(self, False, False)
        prior.median_size = self.size
        return prior


class _MedianPrior(FixedStrength):
    function: Median

    def removed(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        removed, squares = removed_by_median(images.flatten(1, -3), self.function.size)
        return removed.view(images.shape), squares, warm_start
