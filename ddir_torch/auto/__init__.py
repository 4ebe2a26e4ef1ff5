"""The plan, which is the only place that chooses, and `reconstruct`, which runs it."""
