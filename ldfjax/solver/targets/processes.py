"""Refusing to solve in a process that was forked from one with JAX's threads running.

They do not survive the fork, and the child would wait for them for ever.
"""

import os
import sys

from ldfjax.errors import InputError

_has_lost_threads = False


def refuse_after_fork() -> None:
    if _has_lost_threads:
        raise InputError(
            "This process was forked from one that had already used JAX, and a solve here would "
            'hang. Start workers with "spawn": multiprocessing.get_context("spawn"), or '
            'DataLoader(..., multiprocessing_context="spawn").'
        )


def _note_fork() -> None:
    global _has_lost_threads
    # Read directly: JAX's own function takes a lock, which a lost thread may hold.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):  # Windows cannot fork
    os.register_at_fork(after_in_child=_note_fork)
