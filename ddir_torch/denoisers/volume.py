"""A prior for volumes, made from one for pictures."""

from torch import Tensor

from .prior import Prior

_THINNEST = 4  # planes; across fewer, a denoiser would see little but its own padding


class VolumePrior(Prior):
    """The weighted mean of a picture prior's results on the xy, xz and yz planes.

    Neighbours that lie further apart say less about a voxel, so each family of planes counts in
    inverse proportion to the area of its pixels. Channels are denoised one by one.
    """

    def __init__(self, planes: Prior, voxel_size: tuple[float, float, float] | None) -> None:
        self._planes, self._voxel_size = planes, voxel_size or (1.0, 1.0, 1.0)
        self.schedule = planes.schedule

    def __str__(self) -> str:
        return f"{self._planes}, along each axis"

    def denoise(
        self, images: Tensor, sigma: Tensor | None, warm_start: Tensor
    ) -> tuple[Tensor, Tensor]:
        sides = images.shape[2:]
        normals = [
            axis for axis in range(3) if min(sides[:axis] + sides[axis + 1 :]) >= _THINNEST
        ] or [0]
        total = sum(self._voxel_size[axis] for axis in normals)
        mean = images.new_zeros(images.shape)
        for axis in normals:
            stack = images.movedim(2 + axis, 2)
            planes = stack.reshape(-1, 1, *stack.shape[-2:])
            levels = None if sigma is None else sigma.repeat_interleave(len(planes) // len(images))
            denoised = self._planes.denoise(planes, levels, self._planes.warm_start(planes))[0]
            share = self._voxel_size[axis] / total
            mean.add_(denoised.view(stack.shape).movedim(2, 2 + axis), alpha=share)
        return mean, warm_start
