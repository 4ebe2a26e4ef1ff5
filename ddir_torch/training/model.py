"""TNRD's weights in the coordinates that make them easy to learn."""

import torch
from torch import Tensor, nn

from ..denoisers.tnrd_files import Weights, dct_basis

_SIZE, _KNOTS, _TERMS = 5, 32, 3


class LearnedWeights(nn.Module):
    """Filters of zero mean and odd influence functions.

    So the denoiser keeps constants, and treats dark on bright as it does bright on dark.
    """

    basis: Tensor
    responses: Tensor

    def __init__(self, stages: int) -> None:
        super().__init__()
        count = _SIZE**2 - 1
        squeezed = torch.linspace(-1, 1, _KNOTS)[_KNOTS // 2 :].clamp(max=0.98)
        self.register_buffer("basis", dct_basis(_SIZE).float(), persistent=False)
        self.register_buffer("responses", squeezed / (1 - squeezed), persistent=False)

        # The start is a gentle shrinkage of DCT coefficients, whose knee falls stage by stage.
        self.coefficients = nn.Parameter(torch.eye(count).repeat(stages, 1, 1))
        self.log_gain = nn.Parameter(torch.linspace(-1, 0.3, stages)[:, None].repeat(1, count))
        heights = torch.zeros(stages, _TERMS, count, _KNOTS // 2)
        heights[:, 0] = 0.4 * (1 + self.responses) / (1 + self.responses**2)
        self.heights = nn.Parameter(heights)
        reaction = torch.zeros(stages, _TERMS)
        reaction[:, 0] = -2.5
        self.reaction = nn.Parameter(reaction)

    def forward(self) -> Weights:
        gain = self.log_gain.exp()
        coefficients = nn.functional.normalize(self.coefficients, dim=-1) * gain[..., None]
        filters = (coefficients[..., None, None] * self.basis).sum(2)
        # A height of 1 in every filter would remove all small detail in one stage.
        unit = self.responses / (1 + self.responses) / (_SIZE * gain[:, None, :, None]) ** 2
        positive = self.heights * unit
        return filters, torch.cat([-positive.flip(-1), positive], -1), self.reaction
