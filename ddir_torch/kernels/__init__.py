"""What is tuned for a device, behind plain functions.

Each job has a folder, with a reference in plain torch that runs on any device and can be
differentiated, its C++ kernel, and its Triton kernel in gpu.py. dispatch.py chooses among them.
"""
