"""The noise model: variance = read² + gain·(signal − offset), and its correlation.

probes.py finds the patterns that a signal hardly has, regression.py fits the model to their
energies, reading.py does both for a measurement, and terms.py makes a data fidelity of the result.
"""
