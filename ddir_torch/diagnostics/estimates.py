"""Lower estimates of the denoiser's q, the norm of G' and the tangential cone's ζ."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..checks import check_count, check_images
from ..denoisers.foreign import as_prior
from ..kernels.vectors import each, ratio, squared_norm
from ..operators.base import Map, Operator, as_batch, as_operator

_SEARCH_STEPS = 20
_NUDGE = 0.01  # of the image's norm: local, yet far above float32's rounding


class Contraction(NamedTuple):
    """The largest ‖D(a) − D(b)‖/‖a − b‖ seen: in all (`q`), and in the paper's way."""

    q: float
    random_pairs: float


@torch.no_grad()
def estimate_contraction(
    denoiser: Callable[..., Tensor], image: Tensor, *, pairs: int = 100, seed: int = 0
) -> Contraction:
    """Estimate the denoiser's Lipschitz constant q from below, for images shaped like `image`.

    The paper draws `pairs` pairs of random images, here uniform on 0–1. They differ by noise,
    which is what a denoiser shrinks best. So this also searches near `image`, by power iteration
    from a change of brightness and from a random change.
    """
    image = as_batch(one_problem("image", image))
    check_count("pairs", pairs)
    prior = as_prior(denoiser, image)
    if prior.needs_sigma:
        raise TypeError("the denoiser needs a noise level; pass lambda x: denoiser(x, sigma)")
    generator = torch.Generator().manual_seed(seed)

    def draw() -> Tensor:
        return torch.rand(image.shape, generator=generator).to(image)

    def denoise(images: Tensor) -> Tensor:
        return prior.denoise(images, None, prior.warm_start(images))[0]

    def stretch(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        distance, change = _norm(a - b), denoise(a) - denoise(b)
        return ratio(_norm(change), distance), change

    seen = [stretch(draw(), draw())[0] for _ in range(pairs)]
    length = _NUDGE * (_norm(image).item() or 1)
    for direction in (torch.ones_like(image), draw() - 0.5):
        for _ in range(_SEARCH_STEPS):
            factor, direction = stretch(image + length * _unit(direction), image)
            seen.append(factor)
    factors = _finite("denoiser", torch.cat(seen))
    return Contraction(factors.max().item(), factors[:pairs].max().item())


@torch.no_grad()
def estimate_operator_norm(
    operator: Map, image: Tensor, *, iterations: int = 50, seed: int = 0
) -> Tensor:
    """Estimate ‖G'(image)‖ for each problem from below, by power iteration."""
    check_images("image", image)
    check_count("iterations", iterations)
    model, point = as_operator(operator), image if image.ndim > 3 else as_batch(image)
    # A positive start is close already for blurs and projections, whose spectra converge slowly.
    start = torch.rand(point.shape[-3:], generator=torch.Generator().manual_seed(seed))
    direction = start.to(point).expand_as(point)
    for _ in range(iterations):
        direction = model.vjp(point, model.jvp(point, _unit(direction)))
    return _finite("operator", _norm(direction)).sqrt().view(image.shape[:-3])


def cone_ratio(operator: Operator, a: Tensor, b: Tensor) -> float:
    """‖G(a) − G(b) − G'(b)(a − b)‖ / ‖G(a) − G(b)‖; 0 where rounding would decide it."""
    data = operator(a)
    change = data - operator(b)
    if _norm(change) <= torch.finfo(a.dtype).eps ** 0.5 * _norm(data):
        return 0.0
    return (_norm(change - operator.jvp(b, a - b)) / _norm(change)).item()


def one_problem(name: str, values: Tensor, *, allow_complex: bool = False) -> Tensor:
    check_images(name, values, allow_complex=allow_complex)
    if values.shape[:-3].numel() != 1:
        raise ValueError(
            f"{name} must be one problem, (H, W) or (C, H, W), not {tuple(values.shape)}; "
            "take a batch one by one"
        )
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return values.to(torch.promote_types(values.dtype, torch.float32))


def _norm(images: Tensor) -> Tensor:
    return squared_norm(as_batch(images)).sqrt()


def _unit(images: Tensor) -> Tensor:
    norm = _norm(images)
    return (as_batch(images) * each(ratio(torch.ones_like(norm), norm))).view(images.shape)


def _finite(name: str, values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise ValueError(f"the {name} gave NaN or infinity; check it and the image")
    return values
