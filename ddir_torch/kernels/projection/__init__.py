"""Line integrals through planes and volumes, from samples of their linear interpolants.

Images are (P, H, W) and data (P, angles, cells); for a cone, (P, D, H, W) and
(P, rows, angles, cells). Angles are in degrees, as float64. No matrix is stored.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import native
from ..dispatch import Job
from . import reference
from .scan import Scan

_FAN = Scan((6, 9), 8, 3.7, 1.7, 3.0, 4.5, 20.0, 31.0, 13)
_CONE = _FAN._replace(shape=(4, 9), slices=2, rows=3, center_slice=0.6, center_row=1.2, run=2)
_ANGLES = (0.0, 37.0, 90.0, 222.0)


def project(images: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    return _run("project", images, angles, scan)


def back_project(data: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """The transpose of `project`."""
    return _run("back_project", data, angles, scan)


def interpolate_views(data: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    """FBP's back-projection: each view read at every pixel, times the squared magnification.

    The transpose would leave a moiré at few angles. A cone's first and last rows go on for ever.
    """
    return _run("interpolate_views", data, angles, scan)


def _run(name: str, x: Tensor, angles: Tensor, scan: Scan) -> Tensor:
    return _JOBS[name, bool(scan.rows)](x, angles, *scan.packed())


def _job(name: str, example: Scan, source: str, transpose: str | None) -> Job:
    is_forward = name == "project"

    def empty(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
        scan = Scan.unpacked(sizes, lengths)
        shape = scan.data_shape(angles.shape[0]) if is_forward else scan.image_shape()
        return x.new_empty(x.shape[0], *shape)

    def cpu(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
        out = empty(x, angles, sizes, lengths).zero_()
        geometry = angles.new_tensor(sizes, dtype=torch.int64), angles.double().new_tensor(lengths)
        native.call(source, name, x, out, angles.double().deg2rad(), *geometry, len(x), len(angles))
        return out

    def gradient(
        x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float], upstream: Tensor
    ) -> tuple[Tensor | None, ...]:
        scan = Scan.unpacked(sizes, lengths)
        return _run(str(transpose), upstream, angles, scan), None, None, None

    def arguments(random: Callable[..., Tensor]) -> tuple[object, ...]:
        x = random(2, *(example.image_shape() if is_forward else example.data_shape(len(_ANGLES))))
        return x, x.new_tensor(_ANGLES, dtype=torch.float64), *example.packed()

    return Job(
        name + ("_cone" if example.rows else ""),
        getattr(reference, name),
        fake=empty,
        example=arguments,
        cpu=cpu,
        triton=f"projection.gpu{'' if is_forward else '_back'}.{name}",
        gradient=gradient if transpose else None,
        own_dtype=("angles",),
    )


_JOBS = {
    (name, bool(example.rows)): _job(name, example, source, transpose)
    for example, rays in ((_FAN, "projection"), (_CONE, "projection_cone"))
    for name, source, transpose in (
        ("project", rays, "back_project"),
        ("back_project", rays, "project"),
        ("interpolate_views", "projection_fbp", None),
    )
}
