"""The driver in pure JAX, for GPUs and TPUs. Its arrays are `[row, scenario]`."""
