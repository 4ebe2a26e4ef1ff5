"""Single widefield exposures of the W2S set (Zhou et al.), scored on the mean of 400 of them.

That mean is still blurred, so the result is blurred again. The PSF, σ = 1.3 pixels, is a guess.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
import torch
from scipy import ndimage

import ddir_torch as ddir

from .sheet import Case

_SIGMA = 1.3
_CROP = np.s_[128:384, 128:384]


def fitted(image: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, float]:
    """With the gain and offset that fit best, since both files were rescaled; and its PSNR."""
    image = np.polyval(np.polyfit(image.ravel(), truth.ravel(), 1), image)
    return image, float(10 * np.log10(255**2 / np.mean((image - truth) ** 2)))


def cases(data: Path, work: Path) -> Iterator[Case]:
    blur = ddir.Blur(ddir.gaussian_psf(_SIGMA), "open")
    for path in sorted(data.glob("microscopy/pairs/single_*.tif")):
        names = path, path.with_name(path.name.replace("single", "average"))
        single, mean = (tifffile.imread(name).astype(np.float32) for name in names)
        result = ddir.reconstruct(blur, torch.tensor(single))
        sharp = result.image.numpy()
        ours, score = fitted(ndimage.gaussian_filter(sharp, _SIGMA), mean)
        filtered = (ndimage.gaussian_filter(single, width) for width in np.arange(0.6, 3, 0.1))
        rival, best = max((fitted(image, mean) for image in filtered), key=lambda x: x[1])
        pictures = {"mean of 400": mean, "input": fitted(single, mean)[0], "Gaussian": rival}
        pictures |= {"ddir, blurred again": ours, "ddir": fitted(sharp, mean)[0]}
        yield Case(
            "Single exposures, against the Gaussian filter tuned on the truth, PSNR in dB",
            path.stem,
            {"Gaussian": best, "ddir, blurred again": score, "gain": score - best}
            | {"method": result.method, "status": ddir.Status(int(result.status)).description},
            {label: picture[_CROP] for label, picture in pictures.items()},
        )
