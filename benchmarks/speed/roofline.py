"""Each hot kernel beside plain torch, and beside a CPU's bandwidth and multiply-add peak."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.kernels import diffusion, dispatch, native, padding, spectrum, vectors
from ddir_torch.kernels.correlation import Correlation
from ddir_torch.kernels.laplacian import laplacian
from ddir_torch.operators.diagonal import Diagonal

from .timing import Setup, duration, table, versus


def against_torch(setup: Setup) -> str:
    side, rows = setup.size(1024 if setup.device.type == "cuda" else 256), []
    for name, run, *_ in hot_jobs(*setup.photographs(12, side).split(4)):
        with dispatch.using("torch"):
            plain = setup.warm_seconds(run)
        rows.append((name, *versus(plain, setup.warm_seconds(run))))
    header = ("job", "DDIR_KERNELS=torch", "our kernel", "speed-up")
    return table("Our kernels against plain torch", header, rows, f"On 4 × {side}².")


def hot_jobs(
    u: Tensor, x: Tensor, y: Tensor
) -> list[tuple[str, Callable[[], object], float, float]]:
    """Each with the operations its formula needs for a pixel of `u`, and the images it moves."""
    scalars, tv, taps = torch.rand(4).to(u), ddir.TotalVariation(), torch.rand(1, 1, 13).to(u)
    blur = Correlation((taps, taps), (6, 6, 6, 6), "symmetric")
    diagonal = Diagonal(torch.fft.rfft2(x[:1], norm="forward"), cosine=False)
    fit = partial(diagonal.fit, u, diagonal.transform(x), scalars)
    sides = u.shape[2:]
    by_fft = partial(spectrum.multiply_spectrum, u, diagonal.response, sides, sides)
    weights = torch.randn(24, 5, 5).to(u), torch.randn(4, 24, 32).to(u), scalars
    scanner = ddir.Radon(u.shape[-1], range(0, 180, 2))
    slices = u.repeat(4, 1, 1, 1)
    sinograms = scanner(slices)

    return [
        ("squared norm", partial(vectors.squared_norm, u), 2, 1),
        ("difference and its norm", partial(vectors.difference, u, x), 3, 3),
        ("update", partial(vectors.descend, u, scalars, x, scalars, y), 4, 4),
        ("blur, 13 + 13 taps", partial(blur, u), 2 * 26, 2),
        ("filter by FFT", by_fft, 5 * math.log2(u[0].numel()) + 3, 2),
        ("data step by FFT", fit, 5 * math.log2(u[0].numel()) + 12, 3),
        ("padding", partial(padding.pad, u, (6, 6, 6, 6), "symmetric"), 0, 2),
        ("weighted Laplacian", partial(laplacian, u, x, None), 9, 3),
        ("median", partial(ddir.Median(), u), 18, 2),
        (f"TV prox, {tv.iterations} iterations", partial(tv.prox, u, 0.2), 24 * tv.iterations, 2),
        ("TNRD stage", partial(diffusion.stage, u[:, 0], x[:, 0], *weights), 24 * (100 + 10), 2),
        ("Radon, 16 images, 90 angles", partial(scanner, slices), 4 * 90 * 10, 6),
        ("its adjoint", partial(scanner.adjoint, sinograms), 4 * 90 * 10, 6),
    ]


def hot_kernels(setup: Setup) -> str:
    if setup.device.type != "cpu":
        return "The roofline is skipped: it is about the CPU kernels."
    u, x, y = setup.photographs(12, setup.size(256)).split(4)
    peak, cache = _peak_operations(setup), bandwidth(setup, u.numel())
    memory, rows = bandwidth(setup, setup.size(2**26)), []
    for name, run, operations, images in hot_jobs(u, x, y):
        seconds = setup.warm_seconds(run)
        rate, traffic = operations * u.numel() / seconds, images * u.nbytes / seconds
        shares = (f"{rate / 1e9:.0f}", f"{rate / peak:.0%}", f"{traffic / 1e9:.1f}")
        rows.append((name, duration(seconds), *shares, f"{traffic / cache:.0%}"))
    return table(
        "Hot kernels against the machine",
        ("kernel", "time", "GFLOP/s", "of the peak", "GB/s", "of the cache's bandwidth"),
        rows,
        f"On 4 × {u.shape[-1]}², with the cost of the Python call. Measured "
        f"here: {peak / 1e9:.0f} GFLOP/s of multiply-adds; `torch.add` moves {cache / 1e9:.0f} "
        f"GB/s at this size and {memory / 1e9:.0f} GB/s from main memory.",
    )


def bandwidth(setup: Setup, count: int) -> float:
    a, b, out = torch.ones(3, count, device=setup.device)
    return 3 * out.nbytes / setup.warm_seconds(lambda: torch.add(a, b, out=out))


def _peak_operations(setup: Setup) -> float:
    library = native.build("peak", Path(__file__).with_name("peak.cpp").read_text(), torch.float32)
    out = torch.tensor([0.5, 1, 0, 0])
    run = partial(native.run, library, "peak", (out, 2**22))
    run()
    return out[2].item() / setup.seconds(run, 0.5)
