"""The entry point: arguments in, a `Result` out."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from ..checks import check_count, check_images
from ..denoisers.foreign import Denoiser
from ..kernels.native import keep_freed_memory
from ..kernels.precision import full_precision
from ..kernels.vectors import root
from ..operators.base import Map
from ..operators.foreign import as_operator
from ..operators.selection import Selection
from . import setup
from .loop import Loop, Observer
from .observers import HistoryRecorder, progress_bar, reporting_to
from .preconditioned import PreconditionedDDIR
from .problem import Bounds, Method, Problem
from .result import Result


def reconstruct(
    operator: Map,
    data: Tensor,
    *,
    delta: float | Sequence[float] | Tensor | None = None,
    noise_std: float | Sequence[float] | Tensor | None = None,
    weights: Tensor | None = None,
    denoiser: Callable[..., Tensor] | None = None,
    method: Method | None = None,
    initial: Tensor | None = None,
    bounds: Bounds | None = None,
    max_iterations: int | None = None,
    iterations: int | None = None,
    truth: Tensor | None = None,
    history: bool = False,
    callback: Callable[[int, Tensor], object] | None = None,
    progress: bool = False,
    differentiable: bool = False,
) -> Result:
    """Recover images u from data = G(u) + noise. Each problem stops by itself.

    The last three axes (C, H, W) are one problem and all before them are the batch; (H, W) is one
    grey image. The result has the data's device, floating dtype and rank.

    Args:
        operator: G, as an `Operator`, a deepinv `Physics` or any differentiable callable.
        delta: the norm of each problem's noise.
        noise_std: its deviation in each sample. With neither, it is estimated.
        weights: each sample's inverse variance, relative to `noise_std`; 0 ignores the sample.
        denoiser: called as `denoiser(x)` or `denoiser(x, sigma)`; by default the method's own.
        method: `PreconditionedDDIR()` by default, or `DDIR`, `ExactDataDDIR` or `PnP`.
        initial: where to start; by default the operator's `initial_guess`.
        bounds: (low, high) for the pixels, such as `(0, None)`.
        max_iterations: 60 for the default method, and 1000 for the others.
        iterations: make exactly this many updates, with no early stop.
        truth: only adds the error to the history, which it switches on.
        history: record each problem's residual and weights.
        callback: called as `callback(k, images)` after update k.
        progress: show a progress bar on standard error.
        differentiable: let gradients flow to the data, the operator and the denoiser.
    """
    check_images("data", data, allow_complex=True)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    method = PreconditionedDDIR() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as DDIR(), not {method!r}")
    limit = _limit(method, max_iterations, iterations)
    model, batch = as_operator(operator), tuple(data.shape[:-3])
    bounds = setup.checked_bounds(bounds)

    with ExitStack() as stack:
        tracks_gradients = differentiable and torch.is_grad_enabled()
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(tracks_gradients))
        stack.enter_context(full_precision(data.device))

        keep_freed_memory()
        measured, weights = setup.working_data(data, weights)
        everything = Selection.all_of(data)
        images = setup.first_images(model, measured, initial, everything)
        denoiser = method._default_denoiser(images) if denoiser is None else denoiser
        prior = Denoiser.of(denoiser, images)
        noise = setup.noise_level(model, measured, images, delta, noise_std, weights, method, prior)
        problem = Problem(*noise.apply(model, measured), noise.delta, noise.std, prior, bounds)

        def finish(images: Tensor) -> Tensor:
            framed = model._frame(images)
            framed = framed.reshape(*batch, *framed.shape[1:]).to(data.real.dtype).contiguous()
            return framed.squeeze(0) if data.ndim == 2 else framed

        observers: list[Observer] = []
        recorder = None
        if history or truth is not None:
            if truth is not None:
                truth = setup.fit_truth(truth, model._frame(images), batch)
            recorder = HistoryRecorder(problem.delta, truth, model._frame)
            observers.append(recorder)
        if callback is not None:
            observers.append(reporting_to(callback, images, finish))
        if progress:
            observers.append(stack.enter_context(progress_bar(everything.total, limit)))

        in_lockstep = callback is not None or not all(everything.treats_alike.values())
        loop = Loop(method, limit, iterations is None, observers, in_lockstep)
        outcome = loop.run(problem, images, everything)
        return Result(
            image=finish(outcome.image),
            iterations=outcome.iterations.view(batch),
            residual_norm=root(outcome.residual_squared).view(batch),
            delta=problem.delta.reshape(batch),
            noise_std=problem.noise_std.reshape(batch),
            status=outcome.status.view(batch),
            history=recorder.history(outcome.iterations, batch) if recorder else None,
        )


def _limit(method: Method, max_iterations: int | None, iterations: int | None) -> int:
    if iterations is not None and max_iterations is not None:
        raise ValueError(
            f"give iterations ({iterations}, a fixed count) or max_iterations "
            f"({max_iterations}, a limit), not both"
        )
    for name, count in (("iterations", iterations), ("max_iterations", max_iterations)):
        if count is not None:
            check_count(name, count, least=0)
            return int(count)
    return method._max_iterations
