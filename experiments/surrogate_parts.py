"""Take each part of the built-in network away in turn, and see what its loss costs.

    python -m experiments.surrogate_parts case69_solar --model ac

A part is taken away by holding its weights where they do nothing. So all runs share one program,
the same scenarios and the same steps.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from experiments.surrogate_feeders import FEEDERS, recipe_of
from ldfjax import surrogate
from ldfjax.surrogate.data import TEST, TRAINING, draw, in_chunks, label_rows
from ldfjax.surrogate.network.merit_order import MeritOrder

# isort: split
from flax import nnx  # after ldfjax.surrogate, which lets it import on the newest JAX

BATCH, RATE = 128, 0.008


class Optional(MeritOrder):
    """A merit order with a switch, which is on unless it is held off."""

    def __init__(self, merit: MeritOrder) -> None:
        self.log_softness, self.shifts = merit.log_softness, merit.shifts
        self.share = nnx.Param(np.ones((), "f"))

    def __call__(self, problem: Any, state: Any) -> Any:
        plain, share = problem.at_the_substations(), jax.lax.stop_gradient(self.share[...])
        return plain + share * (super().__call__(problem, state) - plain)


def parts(network: Any) -> dict[str, list[tuple[Any, Any, float]]]:
    """For each part, its weights, which of their entries, and the value at which they are idle."""
    stages, merit, width = network.stages, network.merit, max(network.design.hidden)
    _, _, gates, unseen = np.split(np.arange(sum(network.sizes)), np.cumsum(network.sizes[:-1]))

    def written(index: Any) -> list[tuple[Any, Any, float]]:
        return [(stages.write, index, 0), (stages.write_bias, index, 0)]

    return {
        "nothing": [],
        "merit order": [(merit.share, ..., 0)],
        "its shifts": [(merit.shifts.kernel, ..., 0), (merit.shifts.bias, ..., 0)],
        "all stages": written(...),
        "all but one stage": written(np.s_[:-1]),
        "residuals": [(stages.read_kernel, np.s_[..., width:, :], 0)],
        "learned gates": written((..., gates)),
        "unseen demand": written((..., unseen)),
        "loss factors": [(network.loss_factors, ..., 0)],
        "cost correction": [(network.head.kernel, ..., 0), (network.head.bias, ..., 0)],
    }


def masks(model: surrogate.Surrogate, part: str) -> Any:
    """The model's weights, with NaN for each that may learn."""
    graph, weights, *rest = nnx.split(model, nnx.Param, ...)
    blank: Any = nnx.merge(
        graph, jax.tree.map(lambda x: np.full(x.shape, np.nan, "f"), weights), *rest
    )
    always = blank.network.merit.share, ..., 1
    for weight, index, value in [always, *parts(blank.network)[part]]:
        weight.get_value()[index] = value
    return jax.device_put(nnx.state(blank, nnx.Param))


@jax.jit
def step(state: Any, held: Any, examples: surrogate.Examples, rate: Any) -> Any:
    state, _ = surrogate.train_step(state, examples, rate)
    graph, weights, *rest = nnx.split(state.model, nnx.Param, ...)
    weights = jax.tree.map(lambda x, h: jax.numpy.where(h == h, h, x), weights, held)
    return state._replace(model=nnx.merge(graph, weights, *rest))


def main(argv: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
    """Return the errors of the real price and of the cost without each part."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("feeder", choices=list(FEEDERS))
    parser.add_argument("--model", choices=["linear", "ac"], default="linear")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--count", type=int, default=16384, help="of training scenarios")
    parser.add_argument("--parts", nargs="+", help="(default: all)")
    args = parser.parse_args(argv)

    feeder, recipe = jax.device_get(FEEDERS[args.feeder]()), recipe_of(args.feeder)
    rows = draw(feeder, args.count, 0, TRAINING, recipe=recipe)
    rows["flow_limit"][::9] = np.inf
    unseen = draw(feeder, args.count // 4, 0, TEST, recipe=recipe)
    pool, test = (label_rows(feeder, each, args.model, None) for each in (rows, unseen))
    model: Any = surrogate.Surrogate.create(feeder, pool)
    model.network.merit = Optional(model.network.merit)
    first = surrogate.TrainState.create(model)

    errors, solved = {}, np.flatnonzero(pool.ok)
    print(f"{'Without':20} Real price     Cost")
    for part in args.parts or parts(first.model.network):
        state, held, random = first, masks(first.model, part), np.random.default_rng(0)
        for done in np.arange(args.steps) / args.steps:
            rate = np.float32(RATE * min(1, done / 0.02) * (1 - done))
            state = step(state, held, pool.select(random.choice(solved, BATCH)), rate)
        found = in_chunks(state.model, feeder, unseen)
        wrong, cost = (
            abs(x)[test.ok].mean() for x in (found.cost - test.target.cost, test.target.cost)
        )
        errors[part] = surrogate.price_error(found, test), float(wrong / cost)
        print(f"{part:20} {errors[part][0]:10.3%} {errors[part][1]:8.3%}", flush=True)
    return errors


if __name__ == "__main__":
    main()
