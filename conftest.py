"""Tests and doctests run in float64 on four simulated devices, unless they say otherwise."""

import os

import jax

# The suite's problems are small, so nearly all of its time would go into optimising their code.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
