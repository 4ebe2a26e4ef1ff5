"""Trainable nonlinear reaction diffusion (Chen and Pock), for any noise level."""

from os import PathLike

from torch import Tensor, nn

from ..arrays import accepts_arrays
from ..checks import check_images, check_positive, per_problem
from ..kernels import diffusion
from ..modules import with_parts
from . import tnrd_files
from .foreign import CallablePrior
from .prior import Prior
from .schedule import DIFFUSION

SIGMA_RANGE = (1 / 255, 55 / 255)
_STEP_SIGMA = 25 / 255


class TNRD(nn.Module):
    """Stages of u ← u − p(u − f) − Σᵢ Kᵢᵀ φᵢ(Kᵢu), run on the noisy image f divided by σ.

    `tnrd(x, sigma)` runs every stage, with one σ or one for each problem. `tnrd(x)` is the single
    diffusion step that `DDIR` uses: the first stage at σ = 25/255, with κ = 1. Channels are
    denoised one by one.

    Args:
        filters: Kᵢ, shaped (stages, filters, r, r) with r odd.
        influence: φᵢ(x) at evenly spaced x / (1 + |x|) from −1 to 1, shaped (stages, terms,
            filters, knots). The terms are the coefficients of a polynomial in log σ.
        reaction: log p, shaped (stages, terms), likewise.
    """

    def __init__(self, filters: Tensor, influence: Tensor, reaction: Tensor) -> None:
        super().__init__()
        tnrd_files.check_weights(filters, influence, reaction)
        self.filters = nn.Parameter(filters.detach().clone())
        self.influence = nn.Parameter(influence.detach().clone())
        self.reaction = nn.Parameter(reaction.detach().clone())

    @classmethod
    def pretrained(cls) -> "TNRD":
        """The shipped model, trained on photographs for σ from 1/255 to 55/255."""
        return cls.load(tnrd_files.shipped("tnrd"))

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "TNRD":
        """Read a safetensors file written by `save` or by `ddir train`."""
        return cls(*tnrd_files.read(path))

    @classmethod
    def from_matlab(cls, path: str | PathLike[str], sigma: float | None = None) -> "TNRD":
        """Read one of Chen and Pock's model files.

        The file does not record the noise level it was trained for. That is `sigma`, on the 0–1
        scale, or else the "sigma=25" in the file's name.
        """
        return cls(*tnrd_files.read_matlab(path, sigma))

    def save(self, path: str | PathLike[str]) -> None:
        tnrd_files.write(path, self.filters, self.influence, self.reaction)

    @accepts_arrays
    def forward(self, images: Tensor, sigma: float | Tensor | None = None) -> Tensor:
        check_images("images", images)
        if images.element_size() < 4:
            return self(images.float(), sigma).to(images.dtype)
        weights = [w.to(images) for w in (self.filters, self.influence, self.reaction)]
        if sigma is None:
            sigma, weights = _STEP_SIGMA, [w[:1] for w in weights]
        check_positive("sigma", sigma)
        sigma = per_problem("sigma", sigma, images)[..., None]
        planes = images.reshape(-1, *images.shape[-2:])
        sigma = sigma.expand(images.shape[:-2] or (1,)).reshape(-1)
        return run_stages(planes, sigma, *weights).view(images.shape)

    def extra_repr(self) -> str:
        stages, count, size, _ = self.filters.shape
        return f"stages={stages}, filters={count}, size={size}"

    def _as_prior(self, images: Tensor) -> Prior | None:
        """The weights are copied to the device once. Gradients still reach the originals."""
        if type(self) is not TNRD:
            return None
        moved = {name: w.to(images.device) for name, w in self.named_parameters()}
        local = self if self.filters.device == images.device else with_parts(self, **moved)
        prior = CallablePrior(local, needs_sigma=False)
        prior.schedule = DIFFUSION
        return prior


def run_stages(
    planes: Tensor, sigma: Tensor, filters: Tensor, influence: Tensor, reaction: Tensor
) -> Tensor:
    """Denoise planes (P, H, W) at noise levels (P,)."""
    return diffusion.run_stages(planes, sigma, filters, influence, reaction, SIGMA_RANGE)
