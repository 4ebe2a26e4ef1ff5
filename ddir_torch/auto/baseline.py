"""Richardson–Lucy on data as it was recorded, to compare the default method with."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..operators.blur import Blur
from ..operators.mask import filled_in
from ..solver.result import Result
from ..solver.richardson_lucy import richardson_lucy

RICHARDSON_LUCY = "richardson-lucy"
USUAL_STEPS = 50


def richardson_lucy_result(
    reconstruct: Callable[..., Result], blur: Blur, data: Tensor, steps: int, **given: Any
) -> Result:
    """The default's calibration finds the offset and the faulty samples, which are interpolated.

    The data is a flat batch. There is no stopping rule, and so no `residual_norm` (it is NaN).
    """
    found = reconstruct(blur, data, **given | {"iterations": 0, "max_iterations": None})
    is_known = data.isfinite() & (torch.as_tensor(given.get("weights", 1)) > 0)
    for is_faulty in found.faults.values():
        is_known &= ~is_faulty
    offset = found.estimates.get("offset", data.new_zeros(1, 1, 2))[..., 0]
    offset = offset.view(*offset.shape, *[1] * blur.spatial_ndim)
    light = (data if is_known.all() else filled_in(data, is_known)) - offset
    image = (richardson_lucy(blur, light, steps) if steps else light) + offset
    plan: dict[Any, Tensor] = {}
    for choice, rows in found.plan.items():
        choice = choice._replace(method=RICHARDSON_LUCY, prior="none", noise_model="Poisson")
        plan[choice] = rows | plan.get(choice, False)
    return replace(
        found,
        image=image.clamp(*given["bounds"]) if given.get("bounds") else image,
        iterations=torch.full_like(found.iterations, steps),
        residual_norm=torch.full_like(found.residual_norm, torch.nan),
        history=None,
        doubts={},
        psf=None,
        plan=plan,
    )
