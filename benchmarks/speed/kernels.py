"""The Radon transform and TNRD, beside other ways to compute them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import ddir_torch as ddir

from . import peers
from .timing import COMPARISON, NO_DATA, Setup, check_equal, on_every_core, table, versus


def radon(setup: Setup) -> str:
    sizes = [(setup.size(side), setup.size(views)) for side, views in ((128, 60), (512, 360))]
    return table(
        "Radon, forward plus adjoint",
        COMPARISON,
        [row for side, views in sizes for row in _radon_rows(setup, side, views)],
        "The peers are timed on one image for each core, all at once, and scaled to the batch. "
        "Both interpolate otherwise on the way back, and ASTRA's axis lies half a pixel away.",
    )


def _radon_rows(setup: Setup, side: int, views: int) -> list[tuple[str, ...]]:
    images, angles = setup.photographs(16, side), np.arange(views) * 180 / views
    scanner, few = ddir.Radon(side, angles), peers.planes(images)[: torch.get_num_threads()]
    back = scanner.adjoint(scanner(images))[: len(few)]
    ours = setup.seconds(lambda: scanner.adjoint(scanner(images)))
    check_equal(scanner(images[0]), peers.skimage_project(few[0], angles), 1e-4)
    rivals: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "scikit-image's `radon` and unfiltered `iradon`": lambda image: peers.skimage_back_project(
            peers.skimage_project(image, angles), angles, side
        ),
        "ASTRA's CPU projector": partial(
            peers.astra_there_and_back, angles=angles, detectors=scanner.detectors
        ),
    }
    rows = []
    for name, rival in rivals.items():
        run = partial(on_every_core, rival, few)
        difference = check_equal(back, np.stack(run()), 3 / side)
        theirs = setup.seconds(run) * len(images) / len(few)
        rows.append((f"16 × {side}², {views} angles", name, *versus(theirs, ours), difference))
    return rows


def tnrd(setup: Setup) -> str:
    if setup.data is None:
        return f"TNRD is {NO_DATA}"
    path = setup.data / "tnrd/JointTraining_5x5_400_180x180_stage=5_sigma=25.mat"
    clean, sigma = setup.photographs(2, setup.size(256)), 25 / 255
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy = clean + sigma * noise.to(clean)
    theirs = partial(peers.direct_tnrd(path, setup.device), noisy)
    ours = partial(ddir.TNRD.from_matlab(path).to(setup.device), noisy, sigma)
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        largest = (ours() - theirs()).abs().max()
        if not largest <= 1e-4:
            raise RuntimeError(f"the results differ by {largest:.1e}, and 1e-04 is allowed")
        times = versus(setup.seconds(theirs), setup.seconds(ours))
    row = (f"2 × {clean.shape[-1]}²", "63 Gaussians a pixel, eager torch", *times, f"{largest:.0e}")
    note = "Chen and Pock's 5×5 model, five stages. The difference is the largest at any pixel."
    return table("TNRD", COMPARISON, [row], note)
