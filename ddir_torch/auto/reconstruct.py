"""The entry point: arguments in, a `Result` out."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from ..checks import check_count, check_images
from ..denoisers.foreign import Denoiser, as_prior
from ..denoisers.prior import Prior
from ..estimation.gaussian import GaussianNoise
from ..fidelity.base import DataFidelity, Estimate, Sum
from ..fidelity.measurement import Measurement
from ..kernels.precision import full_precision
from ..kernels.vectors import root
from ..operators.base import Map, Operator, as_operator
from ..operators.selection import Selection
from ..solver.loop import Loop, Observer
from ..solver.method import Method
from ..solver.observers import HistoryRecorder, progress_bar, reporting_to
from ..solver.preconditioned import PreconditionedDDIR
from ..solver.problem import Bounds, Problem
from ..solver.result import Result, Status
from . import arguments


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
) -> Result:
    """Recover images u from data = G(u) + noise. Each problem stops by itself.

    The last three axes (C, H, W) are one problem and all before them are the batch; (H, W) is one
    grey image. For an operator of volumes, a problem is (C, D, H, W). The result has the data's
    device, floating dtype and rank.

    Args:
        operator: G, as an `Operator`, a deepinv `Physics` or any differentiable callable.
        delta: the norm of each problem's noise.
        noise_std: its deviation in each sample. With neither, it is estimated.
        weights: each sample's inverse variance, relative to `noise_std`; 0 ignores the sample.
        fidelity: the noise model. The default method chooses one from the data.
        denoiser: a `Prior`, or called as `denoiser(x)` or `denoiser(x, sigma)`; by default the
            method's own.
        method: `PreconditionedDDIR()` by default, or `DDIR`, `ExactDataDDIR`, `PnP` or your own.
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
    arguments.checked_order(operator, data)
    model = as_operator(operator)
    ndim = model.spatial_ndim
    check_images("data", data, allow_complex=True, spatial_ndim=ndim)
    arguments.warn_of_channels_last(data, model)
    if not data.numel():
        raise ValueError(f"data of shape {tuple(data.shape)} holds no problem")
    method = PreconditionedDDIR() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as DDIR(), not {method!r}")
    fidelity = method.default_fidelity() if fidelity is None else fidelity
    if not isinstance(fidelity, DataFidelity):
        raise TypeError(f"fidelity must be an instance such as GaussianNoise(), not {fidelity!r}")
    limit, bounds = _limit(method, max_iterations, iterations), arguments.checked_bounds(bounds)

    with ExitStack() as stack:
        tracks_gradients = differentiable and torch.is_grad_enabled()
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(tracks_gradients))
        stack.enter_context(full_precision(data.device))

        given = arguments.measurement_of(data, weights, delta, noise_std, ndim)
        everything = Selection.all_of(data, ndim)
        batch = everything.batch
        images = arguments.first_images(model, given.data.view(data.shape), initial, everything)
        bound = model.bind(images, everything)
        chosen = method.default_denoiser(bound, given.data) if denoiser is None else denoiser
        prior = as_prior(chosen, images)
        prior = prior.for_volumes(model.voxel_size) if ndim == 3 else prior
        needs_level = method.needs_delta or prior.needs_sigma
        fidelity, measurement = _calibrated(fidelity, bound, given, images, needs_level)
        if initial is None and measurement.data is not given.data:
            images = arguments.initial_guess(model, measurement.data.reshape(data.shape))
        problem = Problem(model, fidelity, prior, measurement, bounds)

        def unflatten(values: Tensor) -> Tensor:
            values = values.expand(everything.total, *values.shape[1:])
            values = values.reshape(*batch, *values.shape[1:])
            return values.squeeze(0) if data.ndim == ndim else values

        def finish(images: Tensor) -> Tensor:
            return unflatten(model.crop_margins(images)).to(data.real.dtype).contiguous()

        observers: list[Observer] = []
        recorder = None
        if history or truth is not None:
            if truth is not None:
                truth = arguments.fit_truth(truth, model.crop_margins(images), batch)
            recorder = HistoryRecorder(problem.delta, truth, model.crop_margins)
            observers.append(recorder)
        if callback is not None:
            observers.append(reporting_to(callback, images, finish))
        if progress:
            observers.append(stack.enter_context(progress_bar(everything.total, limit)))

        in_lockstep = callback is not None or not all(everything.treats_alike.values())
        loop = Loop(method, limit, iterations is None, observers, in_lockstep)
        is_free = denoiser is None and initial is None
        shares = method._shares(bound, measurement, everything.index) if is_free else None
        outcome = loop.run(problem, images, everything, shares)
        with torch.no_grad():
            final = Estimate(measurement.corrected(bound, images), outcome.image)
            reviewed = fidelity.review(measurement, final)
        course = None
        if recorder is not None:
            course = recorder.history(outcome.iterations, batch, method.lam_is_sigma)
        result = Result(
            image=finish(outcome.image),
            iterations=outcome.iterations.view(batch),
            residual_norm=root(outcome.misfit).view(batch),
            delta=problem.delta.reshape(batch),
            noise_std=problem.noise_std.reshape(batch).contiguous(),
            status=outcome.status.view(batch),
            history=course,
            fidelity=Sum([]) if type(fidelity) is DataFidelity else fidelity,  # so results compare
            faults={name: unflatten(at) for name, at in reviewed.faults.items() if at.any()},
            doubts={cause: at.reshape(batch) for cause, at in reviewed.doubts.items() if at.any()},
            psf=None if measurement.psf is None else unflatten(measurement.psf),
        )
        for is_doubted in result.doubts.values():
            result.status.masked_fill_(is_doubted & result.converged, Status.DOUBTFUL)
        return result


def _calibrated(
    fidelity: DataFidelity, operator: Operator, given: Measurement, guess: Tensor, needs_level: bool
) -> tuple[DataFidelity, Measurement]:
    """A noise level that the fidelity leaves open is that of white noise, if one is needed."""
    try:
        fidelity, measurement = fidelity.calibrate(operator, given, guess)
    except RuntimeError as error:
        if "size" in str(error):
            error.add_note(
                f"The batch has {len(guess)} problems. A result's fidelity holds an estimate for "
                "each of its own, so it fits a batch of that size, or any if it had one problem."
            )
        raise
    if measurement.noise_std is not None:
        return fidelity, measurement
    if not needs_level:
        return fidelity, measurement.with_noise(guess.new_zeros(()))
    white, measurement = GaussianNoise().calibrate(operator, measurement, guess)
    return (white if type(fidelity) is DataFidelity else fidelity), measurement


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
