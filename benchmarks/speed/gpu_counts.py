"""What a step asks of a GPU, as far as that can be counted without one."""

from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import ddir_torch as ddir
from ddir_torch.solver.loop import Loop, poll_interval

from ..pretend_gpu import CUDA, counts_per_step
from .timing import SIGMA, Setup, measured, table

BLUR = ddir.Blur(ddir.gaussian_psf(SIGMA))


def per_step(setup: Setup) -> str:
    data, delta = measured(BLUR, setup.photographs(2, 64).cpu())
    cases: dict[str, dict[str, Any]] = {
        "DDIR, median": {"method": ddir.DDIR()},
        "DDIR, TV": {"method": ddir.DDIR(), "denoiser": ddir.TotalVariation()},
        "default": {"method": ddir.PreconditionedDDIR()},
    }
    rows = []
    for name in list(cases)[:1] if setup.quick else cases:
        options: dict[str, Any] = cases[name] | {"delta": delta}
        run = partial(_run_on_gpu, data, options)
        eager = counts_per_step(run, poll_interval(options["method"], CUDA))
        launches, moved = _fused(data.to(setup.device), options)
        traffic = (f"{amount / data.numel():.0f}" for amount in (eager.bytes, moved))
        waits = f"{eager.synchronisations + eager.uploads:.3g}"
        rows.append((name, f"{eager.launches:.0f}", launches, waits, *traffic))
    return table(
        "What a step asks of a GPU",
        ("method", "launches", "fused", "synchronisations", "bytes per pixel", "fused"),
        rows,
        "Counts, not timings, for a Gaussian blur. Launches are torch operations that compute, on "
        "a pretended GPU, the loop's own included. Fused are the kernels and library calls in the "
        f"schedule that `torch.compile` makes of the step for the device {setup.device}.",
    )


def _run_on_gpu(data: Tensor, options: dict[str, Any], iterations: int) -> None:
    ddir.reconstruct(BLUR, data.to(CUDA), iterations=iterations, **options)


def _fused(data: Tensor, options: dict[str, Any]) -> tuple[int, int]:
    """Launches and bytes. The compiler is stopped once it has planned its kernels."""
    from torch._inductor import config

    with mock.patch.object(Loop, "_step", side_effect=lambda _, state, *__: state) as step:
        ddir.reconstruct(BLUR, data, iterations=1, **options)
    (problem, state, *_), method = step.call_args.args, options["method"]
    sizes: list[int] = []

    def note_and_stop(nodes: list[Any]) -> list[Any]:
        kinds = [(node, type(getattr(node, "node", None)).__name__) for node in nodes]
        work = [node for node, kind in kinds if kind not in ("MultiOutput", "ConcatKernel")]
        sizes.extend(node.get_read_write_buffers_sizes() for node in work)
        raise InterruptedError

    torch.compiler.reset()
    compiled = torch.compile(type(method)._step, fullgraph=True, dynamic=False)
    with config.patch(_post_fusion_custom_pass=note_and_stop, fx_graph_cache=False):
        try:
            compiled(method, problem, state, data.new_ones(()))
        except torch._dynamo.exc.TorchDynamoException:
            if not sizes:
                raise
    return len(sizes), sum(sizes)
