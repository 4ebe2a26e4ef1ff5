"""The median filter."""

from torch import Tensor, nn

from ..checks import check_count, check_images
from ..kernels.median import median


class Median(nn.Module):
    """The median of each `size` × `size` window, equal to `scipy.ndimage.median_filter`."""

    def __init__(self, size: int = 3) -> None:
        super().__init__()
        check_count("size", size)
        self.size = size

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images)
        return median(images.reshape(-1, *images.shape[-2:]), self.size).reshape(images.shape)

    def extra_repr(self) -> str:
        return f"size={self.size}"
