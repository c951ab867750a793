import jax
import jax.numpy as jnp

from experiments.solver.arithmetic import _count


def test_operations_are_counted_by_entry_and_once_for_a_loop():
    def function(x):
        twice = jax.lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, x)
        return jnp.sum(twice / jnp.sqrt(x))

    assert _count(jax.make_jaxpr(function)(jnp.ones(5))) == 4 * 5
