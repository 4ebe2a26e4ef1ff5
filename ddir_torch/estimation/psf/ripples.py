"""The ripples that a wrong PSF leaves in a restored picture."""

import numpy as np

# Picked on simulated pages of text.
_RIPPLE, _MOST_RIPPLED = 0.06, 0.04  # of the picture's range; of its pixels


def overshoots(blurred: np.ndarray, restored: np.ndarray) -> bool:
    """Whether much of a picture (H, W, C) passes the level of its ground, such as a page's white.

    A blur leaves that level as it is, so only a wrong PSF's ripples go beyond it.
    """
    before, after = (x[::2, ::2].mean(-1, dtype=float) for x in (blurred, restored))
    before = before[np.isfinite(before)]
    low, middle, high = np.quantile(before, [0, 0.5, 1])
    beyond = after - high if high - middle < middle - low else low - after
    return bool(np.mean(beyond > _RIPPLE * (high - low)) > _MOST_RIPPLED)
