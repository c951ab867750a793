"""The columns of a sweep that ldfjax 0.1 or 0.2 began, whose demand includes the shunts."""

from collections.abc import Sequence

import jax
import numpy as np

from ldfjax.files import old_feeders
from ldfjax.files.old_feeders import OFFER_OF, SHUNT_OF
from ldfjax.network import Feeder
from ldfjax.sweep.manifest import Manifest, multiplier_column
from ldfjax.sweep.parts import Columns


def varying(inputs: Sequence[str]) -> list[str]:
    """Where a shunt varied and the sum did not, the demand did."""
    return sorted({*inputs, *(name for name, shunt in SHUNT_OF.items() if shunt in inputs)})


def upgraded(feeder: Feeder, old: Columns) -> Columns:
    """The columns of a part as they are meant today. `feeder` is the sweep's, as it loads today."""
    shared = jax.device_get(feeder.numbers())
    numbers = {shunt: shared[shunt] for shunt in SHUNT_OF.values()}
    numbers |= {name: shared[name] + shared[shunt] for name, shunt in SHUNT_OF.items()}
    numbers |= old
    numbers |= old_feeders.upgraded(feeder.layout.labels(), numbers)
    new = {
        name: np.broadcast_to(numbers[name], old["ok"].shape + shared[name].shape)
        for name in varying([name for name in old if name in shared])
    }
    new = old | new
    for name, shunt in SHUNT_OF.items():
        by_shunt, by_cost = multiplier_column(shunt), multiplier_column(cost := OFFER_OF[name][2])
        if by_shunt in old:  # which was taken with the sum held
            new[by_shunt] = old[by_shunt] + old[multiplier_column(name)]
        if by_cost in old:
            new[by_cost] = np.where(
                feeder.is_shedding & (old[cost] < 0), -old[by_cost], old[by_cost]
            )
    return new


def downgraded(feeder: Feeder, manifest: Manifest, new: Columns) -> Columns:
    """New scenarios of `feeder` as that release would store them, so that all parts agree."""
    shared, count = jax.device_get(feeder.numbers()), len(next(iter(new.values())))
    old = {n: np.broadcast_to(shared[n], (count, *shared[n].shape)) for n in manifest.inputs} | new
    for name, shunt in SHUNT_OF.items():
        if name in old:
            old[name] = old[name] + old.get(shunt, shared[shunt])
        if (by_shunt := multiplier_column(shunt)) in old:
            old[by_shunt] = old[by_shunt] - old[multiplier_column(name)]
    return old
