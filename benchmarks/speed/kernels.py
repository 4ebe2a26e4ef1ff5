"""The Radon transform and TNRD, beside other ways to compute them."""

from functools import partial

import numpy as np
import torch

import ddir_torch as ddir

from . import peers
from .timing import COMPARISON, NO_DATA, Setup, check_equal, on_every_core, table, versus


def radon(setup: Setup) -> str:
    sizes = (16, 128, 60), (16, 512, 360), (1, 512, 360)
    return table(
        "Radon, forward plus adjoint",
        COMPARISON,
        [row for n, *rest in sizes for row in _radon_rows(setup, n, *map(setup.size, rest))],
        "The peers are timed on one image for each core, all at once, and scaled to the batch. "
        "`iradon` is unfiltered. Both interpolate otherwise than we do, hence the differences.",
    )


def _radon_rows(setup: Setup, count: int, side: int, views: int) -> list[tuple[str, ...]]:
    images, angles = setup.photographs(count, side), np.arange(views) * 180 / views
    scanner, few = ddir.Radon(side, angles), peers.planes(images)[: torch.get_num_threads()]
    ours = setup.warm_seconds(lambda: scanner.adjoint(scanner(images)), 1)
    check_equal(scanner(images[0]), peers.skimage_project(few[0], angles), 1e-4)
    centred = ddir.Radon.from_torch_radon(side, np.deg2rad(angles), scanner.detectors)
    rivals = [
        ("scikit-image's `radon` and `iradon`", peers.skimage_there_and_back, scanner),
        ("ASTRA's CPU projector", peers.astra_there_and_back, centred),
    ]
    rows: list[tuple[str, ...]] = []
    work = f"{count} × {side}², {views} angles"
    for name, rival, alike in rivals:
        run = partial(on_every_core, partial(rival, angles=angles), few)
        difference = check_equal(alike.adjoint(alike(images[: len(few)])), np.stack(run()), 0.03)
        theirs = setup.seconds(run) * len(images) / len(few)
        rows.append((work, name, *versus(theirs, ours), difference))
    if setup.device.type == "cuda":
        on_gpu = partial(peers.astra_there_and_back, few[0], angles, "cuda")
        difference = check_equal(centred.adjoint(centred(images[:1])), on_gpu(), 0.03)
        theirs = setup.seconds(on_gpu) * len(images)
        name = "ASTRA's CUDA projector, a slice at a time, with its copies"
        rows.append((work, name, *versus(theirs, ours), difference))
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
