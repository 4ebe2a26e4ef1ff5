"""Rivals for any model. They start from grey, and their weight is searched for on the truth."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import ddir_torch as ddir

from .zoo import Model

Score = Callable[[Tensor], Tensor]  # of images, one for each


def tuned_tv(
    model: Model, data: Tensor, start: Tensor, noise: Tensor, score: Score, steps: int = 200
) -> Tensor:
    """argmin ½‖G(u) − v‖² + w·TV(u) by FISTA with restarts, from a strong weight downwards."""
    tv, length = ddir.TotalVariation(iterations=10), 1 / _curvature(model, start)

    def solve(weight: Tensor, image: Tensor) -> Tensor:
        ahead, age = image, torch.zeros(len(image), 1, 1, 1)
        for _ in range(steps):
            new = tv.prox(ahead - length * _gradient(model, data, ahead), length * weight)
            age = (age + 1) * (((ahead - new) * (new - image)).sum((1, 2, 3), keepdim=True) <= 0)
            ahead, image = new + age / (age + 3) * (new - image), new
        return image

    image = start
    for share in (0.03, 0.01):
        image = solve(torch.full_like(noise, share / length), image)
    return _searched(solve, score, 0.3 * noise / math.sqrt(length), image)


def deepinv_pnp(model: Model, data: Tensor, start: Tensor, noise: Tensor, score: Score) -> Tensor:
    """deepinv's proximal gradient with our denoiser, whose σ falls to the level searched for."""
    import deepinv

    tnrd, length, steps = ddir.TNRD.pretrained(), 1 / _curvature(model, start), 150

    class Fidelity(deepinv.optim.DataFidelity):
        def grad(self, x: Tensor, y: Tensor, *_: object, **__: object) -> Tensor:
            return _gradient(model, y, x)

    def solve(last: Tensor, _: Tensor) -> Tensor:
        prior = deepinv.optim.PnP(lambda u, done: tnrd(u, 0.2 * (last / 0.2) ** min(1.5 * done, 1)))
        method = deepinv.optim.optim_builder(
            "PGD",
            prior=prior,
            data_fidelity=Fidelity(),
            params_algo={"stepsize": length, "g_param": torch.linspace(0, 1, steps).tolist()},
            max_iter=steps,
            custom_init=lambda *_: {"est": (start, start)},
        )
        return method(data, deepinv.physics.Physics(model))

    return _searched(solve, score, (noise * math.sqrt(length)).clamp(min=0.005), start, (2, 1.4))


def _searched(
    solve: Callable[[Tensor, Tensor], Tensor],
    score: Score,
    weight: Tensor,
    image: Tensor,
    factors: tuple[float, ...] = (4, 2, 1.4),
) -> Tensor:
    best = solve(weight, image)
    for factor in factors:
        for other in (weight * factor, weight / factor):
            image = solve(other, best)
            is_better = score(image) > score(best)
            best = torch.where(is_better.view(-1, 1, 1, 1), image, best)
            weight = torch.where(is_better, other, weight)
    return best


def _gradient(model: Model, data: Tensor, images: Tensor) -> Tensor:
    with torch.enable_grad():
        images = images.detach().requires_grad_()
        return torch.autograd.grad((model(images) - data).abs().square().sum() / 2, images)[0]


def _curvature(model: Model, start: Tensor) -> float:
    """The largest eigenvalue of JᵀJ at the start, by the power method, with a margin."""
    start = start[:1] * torch.tensor([0.1, 1, 1.5]).view(3, 1, 1, 1)  # dark, grey and bright
    direction, data = (
        torch.randn(start.shape, generator=torch.Generator().manual_seed(0)),
        model(start),
    )
    for _ in range(30):
        direction = _gradient(model, data, start + 0.1 * direction / direction.norm()) / 0.1
    return 1.2 * float(direction.norm())
