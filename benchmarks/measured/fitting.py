"""`reconstruct(fit=...)` on the middles of Set12, beside the true model."""

import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean

import numpy as np
import torch

import ddir_torch as ddir

from ..quality.models import case
from .photographs import read
from .sheet import Case

_SIDE, _NOISE = 96, 0.01
_STARTS = {"50% low": 0.5, "50% high": 1.5, "right": 1.0}


def cases(data: Path, work: Path) -> Iterator[Case]:
    pictures = [read(path) / 255 for path in sorted((data / "images/Set12").iterdir())]
    for kind, step in (("width", 1), ("shift", 3), ("gain", 3), ("distance", 3)):
        psnrs, seconds = defaultdict(list), defaultdict(list)
        for picture in pictures[::step]:
            middle = slice(first := (len(picture) - _SIDE) // 2, first + _SIDE)
            model, names, measured, truth = case(kind, picture[middle, middle], _NOISE)
            for start, factor in ({"true": 1.0} | _STARTS).items():
                fit, began = start != "true" and names, time.process_time()
                result = ddir.reconstruct(
                    model(factor), measured, initial=torch.zeros_like(truth), fit=fit
                )
                seconds["fitted" if fit else "plain"].append(time.process_time() - began)
                score = float(ddir.psnr(result.image, truth))
                psnrs[start].append(score)
        exact = psnrs.pop("true")
        losses = {start: np.subtract(exact, values) for start, values in psnrs.items()}
        scores = {start: f"{fmean(x):.2f}; {max(x):.2f}" for start, x in losses.items()}
        scores["time, over a plain run's"] = fmean(seconds["fitted"]) / fmean(seconds["plain"])
        yield Case("dB lost against the true model: the mean and the most", kind, scores)
