"""Lets Flax import on the newest JAX. Import this first.

Flax 0.12.12 asks a private table of JAX's whether a type is a pytree node, and JAX 0.12.2 has
dropped that table. This file can go once the minimum version of Flax no longer asks.
"""

from jax._src import tree_util


class _PytreeNodes:
    def __contains__(self, kind: type) -> bool:
        return tree_util.default_registry.is_node(kind)


vars(tree_util).setdefault("_registry", _PytreeNodes())
