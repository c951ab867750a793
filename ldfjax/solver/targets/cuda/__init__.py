"""The target for NVIDIA's GPUs: a thread to each scenario, in one kernel on XLA's stream."""
