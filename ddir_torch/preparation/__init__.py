"""From what an instrument records to what an operator and the solver take."""

from collections.abc import Sequence


def size_of(lengths: Sequence[float]) -> str:
    """A shape as messages give it: 32×64×64."""
    return "×".join(f"{length:.10g}" for length in lengths)
