"""The unit and the precision in which the solver gets a file's values."""

import math

import numpy as np

_DIGITS = 2.0**24  # of float32
_ROWS = 64  # that show the steps between neighbours
_FINEST_STEP = 2.0**-12  # of the level; the solver needs float32's other digits for its arithmetic


def nearest_power_of_two(value: float, exponent_step: int = 1) -> float:
    """Units come in few sizes, so that similar pages share one, and with it a batch."""
    return 2.0 ** (exponent_step * round(math.log2(value) / exponent_step)) if value > 0 else 1.0


def float32_unit(peak: float) -> float:
    """1, unless the values are so large or small that their squares would leave float32."""
    return 1.0 if 2**-20 < peak < 2**20 else nearest_power_of_two(peak, 8)


def peak_of(values: np.ndarray) -> float:
    """The largest finite magnitude, but for fill values, in whose rounding all others are lost."""
    if values.dtype.kind != "f":
        return max(-float(values.min()), float(values.max()))
    sizes = np.abs(values)
    peak = float(sizes.max(where=sizes < math.inf, initial=0))
    while 0 < (rest := float(sizes.max(where=sizes < peak, initial=0))) < peak / _DIGITS:
        peak = rest
    return peak


def step_beyond_float32(values: np.ndarray) -> float | None:
    """The usual step between neighbours in (..., W, C) values, if float32 would lose it."""
    if np.can_cast(values.dtype, np.float32):
        return None
    rows = values[..., :: max(1, math.prod(values.shape[:-2]) // _ROWS), :, :].astype(float)
    with np.errstate(all="ignore"):
        steps, levels = np.abs(np.diff(rows, axis=-2)), np.abs(rows[..., 1:, :])
    is_step = (steps > 0) & (steps < math.inf)
    is_lost = is_step & (steps < _FINEST_STEP * levels)
    return float(np.median(steps[is_lost])) if 2 * is_lost.sum() > is_step.sum() else None
