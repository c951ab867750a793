"""Tests and doctests run in float64 on four simulated devices, unless they say otherwise."""

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
