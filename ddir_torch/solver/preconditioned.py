"""The default method."""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.tnrd import TNRD
from ..kernels.vectors import difference, dot, each, ratio, root, squared_norm
from .data_step import data_step, gain_of
from .problem import Method, Problem, State
from .result import RUNNING, Status

K = dict(
    lam=0.5, start=0.2, end=0.03, power=0.2, steps=12, hold=4, cg=4, tau=1.1, dual=1.0, fall=1e-9
)


class Memory(NamedTuple):
    dual: Tensor
    sigma: Tensor
    floor: Tensor
    rate: Tensor
    contrast: Tensor
    gain: Tensor
    count: Tensor
    noise: Tensor


@dataclass(frozen=True)
class PreconditionedDDIR(Method):
    sharpness: float = 0.0

    _max_iterations: ClassVar[int] = 60
    _steps_between_gpu_polls: ClassVar[int] = 4
    _preconditioned: ClassVar[bool] = True

    def _default_denoiser(self) -> Callable[..., Tensor]:
        return TNRD.pretrained()

    def _start(self, problem: Problem, image: Tensor) -> State:
        state = super()._start(problem, image)
        contrast = 4 * image.flatten(1).std(1) + 1e-6
        gain = gain_of(problem, image)
        noise = problem.noise_std
        floor = K["end"] * contrast * (100 * noise / gain.sqrt() / contrast) ** K["power"]
        sigma = torch.maximum(K["start"] * contrast, floor)
        rate = (floor / sigma) ** (1 / K["steps"])
        alpha = K["lam"] * (noise / sigma) ** 2
        u = data_step(problem, state, image, alpha, gain, K["cg"])
        memory = Memory(
            torch.zeros_like(image), sigma, floor, rate, contrast, gain, sigma * 0, noise
        )
        return State(u, *problem.residual(u), alpha, sigma, memory)

    def _step(self, problem: Problem, state: State, h: Tensor) -> State:
        m = state.memory
        noisy = state.image + m.dual
        c = each(m.contrast)
        z = problem.project(problem.denoiser(noisy / c, m.sigma / m.contrast) * c)
        sigma = torch.maximum(m.sigma * m.rate, m.floor)
        dual = (noisy - z) * each(K["dual"] * (sigma / m.sigma) ** 2)
        alpha = K["lam"] * (m.noise / sigma) ** 2
        u = data_step(problem, state, z - dual, alpha, m.gain, K["cg"])
        m = m._replace(dual=dual, sigma=sigma, count=m.count + 1)
        return State(u, *problem.residual(u), alpha, sigma, m)

    def _verdict(self, problem: Problem, state: State) -> Tensor:
        return torch.where(state.memory.count >= K["steps"] + K["hold"], 0, RUNNING)
