"""Does the paper's theory cover a run? Estimates of its constants, and a report."""

from .estimates import estimate_contraction, estimate_operator_norm
from .report import TheoryReport
from .theory import check_theory, theory_constants

__all__ = [
    "TheoryReport",
    "check_theory",
    "estimate_contraction",
    "estimate_operator_norm",
    "theory_constants",
]
