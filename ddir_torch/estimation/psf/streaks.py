"""Lights in a shaken night scene, each of which has drawn the camera's path.

They are sharp and often clipped, so the estimate leaves them out or takes them for a sharp scene.
"""

import numpy as np

# Picked on simulated night scenes.
_BRIGHT, _MOST_BRIGHT = 0.3, 0.1  # of the range above the ground; of the picture
_DARK = 0.2  # of the range
_FEWEST, _COMPARED = 3, 24  # lights
_LEAST_PIXELS, _ELONGATION = 10, 1.15
_ALIKE = 0.8  # the correlation of two lights' outlines
_SIDE = 64


def has_streaks(grey: np.ndarray) -> bool:
    """Whether most of the lights on a dark ground (H, W) have one shape, and that is no spot."""
    from scipy import fft, ndimage  # slow to import

    ground = np.median(grey)
    is_bright = grey > ground + _BRIGHT * (grey.max() - ground)
    if is_bright.mean() > _MOST_BRIGHT or ground - grey.min() > _DARK * np.ptp(grey):
        return False
    labels, _ = ndimage.label(ndimage.maximum_filter(is_bright, 3))
    lights = [
        is_bright[box] & (labels[box] == n) for n, box in enumerate(ndimage.find_objects(labels), 1)
    ]
    lights = sorted((x for x in lights if x.sum() >= _LEAST_PIXELS), key=np.sum)[-_COMPARED:]
    # A disc of n pixels has a variance of n/2π about its centre, and every other shape has more.
    streaks = [
        x for x in lights if np.argwhere(x).var(0).sum() > _ELONGATION * x.sum() / (2 * np.pi)
    ]
    if len(streaks) < max(_FEWEST, len(lights) / 2):
        return False
    grid = (2 * _SIDE,) * 2
    outlines = [
        ndimage.gaussian_filter(np.pad(x[:_SIDE, :_SIDE], 2).astype("f4"), 1) for x in streaks
    ]
    spectra = np.stack([fft.rfft2(x / max(np.linalg.norm(x), 1e-9), grid) for x in outlines])
    alike = [(fft.irfft2(one.conj() * spectra).max((1, 2)) > _ALIKE).sum() for one in spectra]
    return bool(max(alike) >= max(_FEWEST, len(lights) / 2))
