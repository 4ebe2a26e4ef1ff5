"""Where a model's noise can be read at a glance."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...fidelity.measurement import Measurement
from ...kernels.vectors import each, random_signs, ratio, root, squared_distance, squared_norm
from ...operators.base import Operator
from ...operators.scanner import scanner_in
from .reading import can_be_read

_SCATTER = 1e-2  # of JᵀJ's energy that is no multiple of the identity


class View(NamedTuple):
    """A picture with the data's noise, and the problems in which it is a picture indeed.

    In the others the signal may look like noise, so what is read there is only a bound.
    """

    measurement: Measurement
    shows_noise: Tensor


@torch.no_grad()
def noise_view(operator: Operator, measurement: Measurement, images: Tensor) -> View | None:
    """The data of a blur or a scan; the back-projection of a model that keeps angles."""
    data = measurement.data
    yes = data.new_ones(len(data), dtype=torch.bool)
    if operator.is_blur_of(data) or scanner_in(operator, data) is not None:
        return View(measurement, yes) if can_be_read(data) else None
    if not measurement.is_weighted and can_be_read(images):
        (push, pull), probe = operator.linearize(images), random_signs(images)
        pushed = push(probe)
        gain = squared_norm(pushed) / squared_norm(probe)
        scatter = squared_distance(pull(pushed), each(gain, probe) * probe)
        keeps_angles = scatter < _SCATTER * gain**2 * squared_norm(probe)
        if keeps_angles.any():
            spread = root(squared_norm(pull(random_signs(data))) / squared_norm(probe))
            picture = ratio(pull(data), each(spread, images))
            return View(
                Measurement(picture.where(each(keeps_angles, images), torch.nan)), keeps_angles
            )
    # An exact zero was not measured.
    return View(measurement.with_weights(data != 0), ~yes) if can_be_read(data) else None
