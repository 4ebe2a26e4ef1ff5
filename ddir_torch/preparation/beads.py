"""A bead's stack: its focus, and its light apart from noise, hot pixels and other beads."""

import numpy as np
from scipy import ndimage

_SIGNIFICANCE = 4.0  # deviations of the noise: 3 in 100,000 voxels pass by chance
_WINDOWS = (3, 7, 15)  # sides of the squares over which fainter and fainter light is averaged
_NEIGHBOURS = np.ones((3, 3, 3), bool)


def focus(stack: np.ndarray) -> tuple[int, ...]:
    """The index of the brightest spot that is more than a lone hot pixel."""
    # A hot pixel sits at one place in every plane, so only its own plane can outvote it.
    spots = np.minimum(stack, ndimage.maximum_filter(stack, footprint=_ring(), axes=(1, 2)))
    brightness = ndimage.gaussian_filter(spots if spots.max() > 0 else stack, 1, mode="constant")
    return tuple(map(int, np.unravel_index(brightness.argmax(), stack.shape)))


def core(stack: np.ndarray) -> np.ndarray:
    """The light above a quarter of the focus's, connected to it, with a sum of 1."""
    centre = focus(stack)
    excess = stack - stack[centre] / 4
    light = np.where(_joined_to(centre, excess > 0), excess, 0)
    return light / light.sum() if light.any() else stack


def without_noise(stack: np.ndarray, noise: float) -> np.ndarray:
    """The bead's light, from a stack whose background has been subtracted.

    Most of a widefield PSF's light is in a cone that is fainter than the noise, so a threshold
    would lose it. Each voxel is averaged over the smallest window in which it stands clear.
    """
    centre = focus(stack)
    floor = _SIGNIFICANCE * noise + 1e-9 * stack.max()
    bright = stack > floor
    bead = _joined_to(centre, bright & (ndimage.median_filter(stack, 3, axes=(1, 2)) > floor / 4))
    bead = ndimage.binary_dilation(bead | _only(centre, stack.shape), _NEIGHBOURS)
    light = np.where(bead, stack.clip(min=0), 0)
    unused = ~bead & ~_strangers(stack, bright & ~bead, floor)
    for side in _WINDOWS:
        window = (3, side, side)
        share = ndimage.uniform_filter(unused.astype(float), window, mode="constant")
        count = np.maximum(share * np.prod(window), 1)
        total = ndimage.uniform_filter(stack * unused, window, mode="constant") * np.prod(window)
        clear = unused & (total > floor * np.sqrt(count))
        found = _joined_to(centre, bead | ndimage.binary_dilation(clear, _NEIGHBOURS)) & ~bead
        light[found] = (total / count)[found].clip(min=0)
        bead |= found
        unused &= ~found
    return light


def _strangers(stack: np.ndarray, bright: np.ndarray, floor: float) -> np.ndarray:
    """Other beads and hot pixels: patches apart from the bead that are far above the noise."""
    return ndimage.binary_propagation(bright & (stack > 2 * floor), _NEIGHBOURS, bright)


def _joined_to(centre: tuple[int, ...], mask: np.ndarray) -> np.ndarray:
    labels, _ = ndimage.label(mask, _NEIGHBOURS)
    return mask & (labels == labels[centre])


def _only(centre: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    mask = np.zeros(shape, bool)
    mask[centre] = True
    return mask


def _ring() -> np.ndarray:
    return ~_only((1, 1), (3, 3))
