"""What is tuned for a device, behind plain functions.

Every function here has a plain torch form that runs on any device and can be differentiated and
compiled. On the CPU a C++ twin, in the file of the same name, takes over.
"""
