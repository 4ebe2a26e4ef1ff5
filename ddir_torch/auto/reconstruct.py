"""The entry point: arguments in, a `Result` out."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays import accepts_arrays
from ..checks import check_count, check_images
from ..denoisers.foreign import Denoiser
from ..denoisers.prior import Prior
from ..fidelity.base import DataFidelity
from ..kernels.precision import full_precision
from ..operators.base import Map, Operator
from ..operators.selection import Selection
from ..solver.ddir import DDIR
from ..solver.loop import Loop, Observer
from ..solver.method import Method
from ..solver.observers import HistoryRecorder, progress_bar, reporting_to
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Bounds
from ..solver.result import Result
from . import arguments, running
from .fitting import fitted
from .halves import Problems, in_halves
from .plan import Given, plan, run
from .results import Layout
from .shapes import in_solver_shapes


@accepts_arrays
def reconstruct(
    operator: Map,
    data: Tensor,
    *,
    delta: float | Sequence[float] | Tensor | None = None,
    noise_std: float | Sequence[float] | Tensor | None = None,
    weights: Tensor | None = None,
    fidelity: DataFidelity | None = None,
    denoiser: Denoiser | Prior | None = None,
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
    ndim: int | None = None,
    verify: bool | None = None,
    fit: bool | Sequence[str] = False,
) -> Result:
    """Recover images u from data = G(u) + noise. Each problem stops by itself.

    The last three axes (C, H, W) are one problem and all before them are the batch; (H, W) is one
    grey image. For an operator of volumes, a problem is (C, D, H, W). The result has the data's
    device, floating dtype and rank. Given `initial`, the images have its shape and may be complex,
    and the data may have any shape after the batch. NumPy arrays may stand for tensors.

    Args:
        operator: G, as an `Operator`, a deepinv `Physics` or any differentiable callable.
        delta: the norm of each problem's noise.
        noise_std: its deviation in each sample. With neither, it is estimated.
        weights: each sample's inverse variance, relative to `noise_std`; 0 ignores the sample.
        fidelity: the noise model. The default method chooses one from the data.
        denoiser: a `Prior`, or called as `denoiser(x)` or `denoiser(x, sigma)`; by default the
            method's own.
        method: `PreconditionedDDIR()` by default, or `DDIR`, `ExactDataDDIR`, `PnP` or your own.
        initial: where to start; by default the operator's `initial_guess`. The default method
            takes it only if it fits the data better than its own start.
        bounds: (low, high) for the pixels, such as `(0, None)`.
        max_iterations: 60 for the default method, and 1000 for the others.
        iterations: make exactly this many updates, with no early stop.
        truth: only adds the error to the history, which it switches on.
        history: record each problem's residual and weights.
        callback: called as `callback(k, images)` after update k.
        progress: show a progress bar on standard error.
        differentiable: let gradients flow to the data, the operator and the denoiser.
        ndim: 3 says that a plain function takes volumes (N, C, D, H, W).
        verify: test the result against the data at every place and scale, take out what that does
            not support, and fit what it shows. By default for scans and specimens, but not with
            gradients, `iterations` or the paper's methods.
        fit: first fit the module's `nn.Parameter`s that require gradients, or those named, with one
            set for the batch. They come back in `Result.parameters`; the module stays as it is.
    """
    arguments.checked_order(operator, data)
    method = PreconditionedDDIR() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as DDIR(), not {method!r}")
    if not isinstance(fidelity, DataFidelity | None):
        raise TypeError(f"fidelity must be an instance such as GaussianNoise(), not {fidelity!r}")
    limit, bounds = _limit(method, max_iterations, iterations), arguments.checked_bounds(bounds)
    verify = _checked_verify(verify, differentiable, iterations)
    operator, parameters, errors = fitted(operator, data, fit, weights, initial, ndim)

    with ExitStack() as stack:
        tracks_gradients = differentiable and torch.is_grad_enabled()
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(tracks_gradients))
        model, data, weights, initial, is_complex = in_solver_shapes(
            operator, data, weights, initial, ndim
        )
        ndim = model.spatial_ndim
        check_images("data", data, allow_complex=True, spatial_ndim=ndim)
        arguments.warn_of_channels_last(data, model)
        if not data.numel():
            raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
        stack.enter_context(full_precision(data.device))

        asked = Given(method, None, denoiser, None, bounds, iterations, verify)
        solve = partial(
            _solve, model, asked, limit, is_complex, _Watch(history, callback, progress)
        )
        problems = Problems(data, weights, initial, truth, delta, noise_std, fidelity)
        result = in_halves(solve, model, problems, may_split=callback is None)
        return replace(result, parameters=parameters, parameter_errors=errors)


class _Watch(NamedTuple):
    history: bool
    callback: Callable[[int, Tensor], object] | None
    progress: bool


def _solve(
    model: Operator, asked: Given, limit: int, is_complex: bool, watch: _Watch, problems: Problems
) -> Result:
    history, callback, progress = watch
    data, weights, initial, truth, delta, noise_std, fidelity = problems
    ndim, method = model.spatial_ndim, asked.method
    measurement = arguments.measurement_of(data, weights, delta, noise_std, ndim)
    everything = Selection.all_of(data, ndim)
    batch = everything.batch
    if isinstance(method, PreconditionedDDIR):
        model, measurement = arguments.mask_as_weights(model, measurement, everything)
    first = arguments.first_images(model, measurement.data.view(data.shape), initial, everything)
    initial = None if initial is None else first
    if initial is not None and model.guesses_well:
        first = arguments.initial_guess(model, measurement.data.view(data.shape))
    given = asked._replace(fidelity=fidelity, initial=initial)
    plans = plan(model, measurement, first, everything, given)
    problem, start = plans[0].problem, plans[0].start
    layout = Layout(model, everything, data, is_complex, measurement.data, problem.measurement.kept)

    observers: list[Observer] = []
    recorder = None
    if history or truth is not None:
        if truth is not None:
            truth = arguments.fit_truth(truth, model.crop_margins(start), batch, is_complex)
        recorder = HistoryRecorder(problem.delta, truth, model.crop_margins)
        observers.append(recorder)
    if callback is not None:
        observers.append(reporting_to(callback, start, layout.images))
    in_lockstep = callback is not None or everything.needs_lockstep
    with progress_bar(everything.total, limit) if progress else nullcontext() as bar:
        observers += [bar] if bar else []
        loop = Loop(method, limit, in_lockstep, asked.iterations is None, observers)
        outcome = run(plans, everything, loop)
        reviewed = running.review(plans, everything, loop, outcome)
        running.rerun_misread(plans, everything, loop, outcome)
    support = running.verify(plans, everything, outcome)
    result = layout.result(plans, outcome, reviewed, support)
    if recorder is None:
        return result
    return replace(result, history=recorder.history(outcome.iterations, batch, method.lam_is_sigma))


@accepts_arrays
@torch.no_grad()
def estimate_noise(
    operator: Map, data: Tensor, *, initial: Tensor | None = None, ndim: int | None = None
) -> Tensor:
    """Each problem's root-mean-square noise in a measured sample; NaN for data with NaN.

    A blur or a scan shows its noise at a glance. For any other model this takes a reconstruction,
    and so `initial` and `ndim` as `reconstruct` does.
    """
    options = {"initial": initial, "ndim": ndim, "iterations": 0}
    return reconstruct(operator, data, method=DDIR(), **options).noise_std  # type: ignore[arg-type]


def _checked_verify(
    verify: bool | None, differentiable: bool, iterations: int | None
) -> bool | None:
    if not isinstance(verify, bool | None):
        raise TypeError(f"verify must be True, False or None, not {verify!r}")
    if verify and differentiable:
        raise ValueError(
            "the verification has no gradient; give verify or differentiable, not both"
        )
    return False if verify is None and (differentiable or iterations is not None) else verify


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
    return method.max_iterations
