"""Line integrals through planes and volumes, from samples of their linear interpolants.

Images are (P, H, W) and data (P, angles, cells); for a cone, (P, D, H, W) and
(P, rows, angles, cells). Angles are in degrees, as float64. No matrix is stored.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .. import buffers, native
from ..dispatch import JOBS, Job
from . import reference
from .scan import Scan

_FAN = Scan((6, 9), 8, 3.7, 1.7, 3.0, 4.5, 20.0, 31.0, 13)
_PARALLEL = _FAN._replace(source=0.0, reach=0.0)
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
    return JOBS[name + _beam(scan)](x, angles, *scan.packed())


def _beam(scan: Scan) -> str:
    """Each has its own job, since it has its own builds to check."""
    return "_cone" if scan.rows else "_fan" if scan.source else ""


def projector(
    name: str,
    reference: Callable[..., Tensor],
    example: Scan,
    fill: Callable[[Tensor, Tensor, Tensor, Scan], None],
    triton: str | None,
    transpose: str | None,
) -> Job:
    """A job from images to data, or back. `fill(x, out, angles, scan)` runs its C++ kernel."""
    is_forward = name.startswith("project")

    def empty(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
        scan = Scan.unpacked(sizes, lengths)
        shape = scan.data_shape(angles.shape[0]) if is_forward else scan.image_shape()
        return buffers.empty(x, (x.shape[0], *shape))

    def cpu(x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float]) -> Tensor:
        out = empty(x, angles, sizes, lengths)
        fill(x, out, angles, Scan.unpacked(sizes, lengths))
        return out

    def gradient(
        x: Tensor, angles: Tensor, sizes: Sequence[int], lengths: Sequence[float], upstream: Tensor
    ) -> tuple[Tensor | None, ...]:
        return JOBS[str(transpose)](upstream, angles, sizes, lengths), None, None, None

    def arguments(random: Callable[..., Tensor]) -> tuple[object, ...]:
        x = random(2, *(example.image_shape() if is_forward else example.data_shape(len(_ANGLES))))
        return x, x.new_tensor(_ANGLES, dtype=torch.float64), *example.packed()

    return Job(
        name,
        reference,
        fake=empty,
        example=arguments,
        cpu=cpu,
        triton=triton,
        gradient=gradient if transpose else None,
        own_dtype=("angles",),
    )


def _on_cpu(source: str, name: str, x: Tensor, out: Tensor, angles: Tensor, scan: Scan) -> None:
    (sizes, lengths), radians = scan.packed(), angles.double().deg2rad()
    geometry = radians, radians.new_tensor(sizes, dtype=torch.int64), radians.new_tensor(lengths)
    native.call(source, name, x, out.zero_(), *geometry, len(x), len(angles))


for _scan, _rays in ((_PARALLEL, "projection"), (_FAN, "projection"), (_CONE, "projection_cone")):
    for _name, _source, _module, _transpose in (
        ("project", _rays, "gpu", "back_project"),
        ("back_project", _rays, "gpu_back", "project"),
        ("interpolate_views", "projection_fbp", "gpu_back", None),
    ):
        projector(
            _name + _beam(_scan),
            getattr(reference, _name),
            _scan,
            partial(_on_cpu, _source, _name),
            f"projection.{_module}.{_name}",
            _transpose and _transpose + _beam(_scan),
        )
