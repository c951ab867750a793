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
OTHERS = "cost", "p_gen"


class Optional(MeritOrder):
    """A merit order with a switch, which is on unless it is held off."""

    def __init__(self, merit: MeritOrder) -> None:
        self.log_softness = merit.log_softness
        self.share = nnx.Param(np.ones((), "f"))

    def __call__(self, problem: Any) -> Any:
        plain, share = problem.at_the_substations(), jax.lax.stop_gradient(self.share[...])
        return plain + share * (super().__call__(problem) - plain)


def parts(network: Any) -> dict[str, list[tuple[Any, Any, float]]]:
    """For each part, its weights, which of their entries, and the value at which they are idle."""
    stages, merit, width = network.stages, network.merit, max(network.design.hidden)
    _, _, gates, unseen = np.split(np.arange(sum(network.sizes)), np.cumsum(network.sizes[:-1]))

    def written(index: Any) -> list[tuple[Any, Any, float]]:
        return [(stages.write, index, 0), (stages.write_bias, index, 0)]

    return {
        "nothing": [],
        "merit order": [(merit.share, ..., 0)],
        "its softness": [(merit.log_softness, ..., 0)],
        "all stages": written(...),
        "all but one stage": written(np.s_[:-1]),
        "residuals": [(stages.read_kernel, np.s_[..., width:, :], 0)],
        "learned gates": written((..., gates)),
        "unseen demand": written((..., unseen)),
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
def descend(state: Any, held: Any, pool: surrogate.Examples, batches: Any, rates: Any) -> Any:
    """The model after a step on each batch, with the `held` weights put back after each."""

    def step(state: Any, batch_and_rate: Any) -> Any:
        batch, rate = batch_and_rate
        state, _ = surrogate.train_step(state, pool.select(batch), rate)
        graph, weights, *rest = nnx.split(state.model, nnx.Param, ...)
        weights = jax.tree.map(lambda x, h: jax.numpy.where(h == h, h, x), weights, held)
        return state._replace(model=nnx.merge(graph, weights, *rest)), None

    return jax.lax.scan(step, state, (batches, rates))[0].model


def errors_of(found: surrogate.Prediction, test: surrogate.Examples) -> list[float]:
    """Of the real price, and of each of `OTHERS` over its mean size."""
    pairs = [(getattr(found, n)[test.ok], getattr(test.target, n)[test.ok]) for n in OTHERS]
    others = [abs(ours - exact).sum() / abs(exact).sum() for ours, exact in pairs]
    return [surrogate.price_error(found, test), *others]


def main(argv: Sequence[str] | None = None) -> dict[str, list[list[float]]]:
    """Return `errors_of` each seed's model, without each part."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("feeder", choices=list(FEEDERS))
    parser.add_argument("--model", choices=["linear", "ac"], default="linear")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--count", type=int, default=32768, help="of training scenarios")
    parser.add_argument("--parts", nargs="+", help="(default: all)")
    args = parser.parse_args(argv)

    feeder, recipe = jax.device_get(FEEDERS[args.feeder]()), recipe_of(args.feeder)
    rows = draw(feeder, args.count, 0, TRAINING, recipe=recipe)
    rows["flow_limit"][::9] = np.inf
    unseen = draw(feeder, args.count // 8, 0, TEST, recipe=recipe)
    pool, test = (label_rows(feeder, each, args.model, None) for each in (rows, unseen))
    done = np.arange(args.steps, dtype="f") / args.steps
    rates = RATE * np.minimum(1, done / 0.02) * (1 - done)

    runs = []
    for seed in range(args.seeds):
        model: Any = surrogate.Surrogate.create(feeder, pool, seed=seed)
        model.network.merit = Optional(model.network.merit)
        batches = np.random.default_rng(seed).choice(np.flatnonzero(pool.ok), (args.steps, BATCH))
        runs.append((surrogate.TrainState.create(model), batches))

    errors: dict[str, list[list[float]]] = {}
    print("Errors in %, as the median of the seeds, and the range of the real price's")
    print(f"{'Without':20}", *(f"{name:>13}" for name in ("price_p", *OTHERS)))
    for part in args.parts or parts(model.network):
        models = (descend(state, masks(model, part), pool, each, rates) for state, each in runs)
        errors[part] = [errors_of(in_chunks(each, feeder, unseen), test) for each in models]
        found = 100 * np.array(errors[part])
        spread = f"{found[:, 0].min():.3f} to {found[:, 0].max():.3f}"
        print(f"{part:20}", *(f"{x:13.3f}" for x in np.median(found, 0)), spread, flush=True)
    return errors


if __name__ == "__main__":
    main()
