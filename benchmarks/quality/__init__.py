"""Image quality beside tuned classical methods: `python -m benchmarks.quality`."""
