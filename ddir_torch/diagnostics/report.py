"""What `check_theory` returns."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ..solver.result import Result


class Constants(NamedTuple):
    """The paper's constants. Algorithm 2 has no τ: its H is γ0 + ζ, and its C equals C0."""

    c_q: float
    H: float
    C: float
    C0: float


class Check(NamedTuple):
    holds: bool
    evidence: str


@dataclass(frozen=True, repr=False)
class TheoryReport:
    """Print it. `checked` maps each statement that was tested to its `holds` and `evidence`.

    Attributes:
        step_margins: m_k = μ_k(1 − H) − ν0(ν1 − c_q). Under the assumptions, update k lowers the
            squared error by at least 2·m_k‖r_k‖².
        stopping_bound: ‖u_0 − u†‖²/(2Cτ²δ²). None without a truth, for exact data, or if a
            condition of the theorem fails.
        assumed: what the conclusions rest on that no finite test can show, or that was not tested.
    """

    q: float
    operator_norm: float
    zeta: float
    gamma: float
    constants: Constants
    step_margins: Tensor
    stopping_bound: float | None
    checked: dict[str, Check]
    assumed: list[str]
    result: Result

    @property
    def holds(self) -> bool:
        """Whether every check passed."""
        return all(check.holds for check in self.checked.values())

    def __repr__(self) -> str:
        inputs = {"q": self.q, "‖G'‖": self.operator_norm, "ζ": self.zeta, "γ": self.gamma}
        bound = "none (it needs a truth, δ > 0 and every condition)"
        if self.stopping_bound is not None:
            bound = f"{self.stopping_bound:.4g}"
        lines = [
            *(
                ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
                for values in (inputs, self.constants._asdict())
            ),
            f"Stopping index: {int(self.result.iterations)}; bound: {bound}",
            "Checked:",
            *(
                f"  {'yes' if holds else 'NO ':3}  {statement}: {evidence}"
                for statement, (holds, evidence) in self.checked.items()
            ),
            "Assumed:",
            *(f"  {assumption}" for assumption in self.assumed),
        ]
        return "\n".join(lines)
