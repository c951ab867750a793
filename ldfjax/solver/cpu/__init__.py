"""The driver for CPUs: Numba kernels, with scenarios in vector lanes and across threads."""
