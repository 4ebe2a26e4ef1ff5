"""Speed beside the peers: `python -m benchmarks.speed [PART...] [--device cuda]`."""
