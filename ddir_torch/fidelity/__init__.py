"""Data fidelities: noise models, their estimation, and the faults of detectors."""
