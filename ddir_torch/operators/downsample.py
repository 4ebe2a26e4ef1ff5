"""A coarser sensor."""

from torch import Tensor
from torch.nn import functional

from ..arrays import accepts_arrays
from ..checks import check_count, check_images
from .base import LinearOperator, Shape
from .batched import map_batch


class Downsample(LinearOperator):
    """The mean of each `factor` × `factor` block. Compose it with a `Blur` for the optics."""

    def __init__(self, factor: int) -> None:
        super().__init__()
        check_count("factor", factor)
        self.factor = factor

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images)
        if any(side % self.factor for side in images.shape[-2:]):
            raise ValueError(
                f"the sides of images of shape {tuple(images.shape)} must be multiples of the "
                f"factor {self.factor}; crop them"
            )
        return map_batch(lambda batch: functional.avg_pool2d(batch, self.factor), "images", images)

    @accepts_arrays
    def adjoint(self, data: Tensor) -> Tensor:
        return self._enlarge(data, "nearest-exact") / self.factor**2

    def data_shape_for(self, image_shape: Shape) -> Shape:
        return (*image_shape[:-2], *(side // self.factor for side in image_shape[-2:]))

    def image_shape_for(self, data_shape: Shape) -> Shape:
        return (*data_shape[:-2], *(side * self.factor for side in data_shape[-2:]))

    def initial_guess(self, data: Tensor) -> Tensor:
        """Bicubic interpolation."""
        return self._enlarge(data, "bicubic")

    def extra_repr(self) -> str:
        return f"factor={self.factor}"

    def _enlarge(self, data: Tensor, mode: str) -> Tensor:
        def enlarge(batch: Tensor) -> Tensor:
            size = [side * self.factor for side in batch.shape[-2:]]
            return functional.interpolate(batch, size, mode=mode)

        return map_batch(enlarge, "data", data)
