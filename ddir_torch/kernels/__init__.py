"""What is tuned for a device, behind plain functions.

Each job has a reference in plain torch, which runs on any device and can be differentiated. Its C++
kernel is in NAME.cpp and its Triton kernel in NAME_triton.py. dispatch.py chooses among them.
"""
