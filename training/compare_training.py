"""Compare cost-only, direct and sensitivity-informed training, at equal data and time.

All three train the same plain perceptron, so only the use of the labels differs. The last column is
ldfjax's own surrogate, on the same scenarios for the same time.

    python training/compare_training.py
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import ldfjax
from ldfjax import Feeder, surrogate
from ldfjax.surrogate import Examples, Prediction

# isort: split
from flax import nnx  # after ldfjax.surrogate, which lets it import on the newest JAX

METHODS = "cost only", "direct", "sensitivity", "surrogate"
BATCH, WIDTH, OPTIMISER = 64, 128, optax.scale_by_adam(b2=0.99)


class Perceptron(nnx.Module):
    """Maps demand and ratings to the cost, and to prices as its gradient or as further outputs."""

    def __init__(self, examples: Examples, *, direct: bool, seed: int) -> None:
        inputs, rngs = inputs_of(examples.scenarios), nnx.Rngs(seed)
        # One scale for all inputs, so that every price is as easy to move as any other.
        self.mean, self.power = inputs.mean(0), jnp.linalg.norm(inputs.std(0)) / 4
        self.cost, self.price = examples.target.cost.mean(), abs(examples.target.price_p).mean()
        self.slope, self.direct = slopes_of(examples.target).mean(0) * direct, direct
        layers = [nnx.Linear(n, WIDTH, rngs=rngs) for n in (inputs.shape[1], WIDTH, WIDTH)]
        last = nnx.Linear(WIDTH, 1 + direct * inputs.shape[1], rngs=rngs)
        self.net = nnx.Sequential(*(part for layer in layers for part in (layer, nnx.silu)), last)

    def __call__(self, scenarios: Feeder) -> Prediction:
        def outputs(inputs: Array) -> tuple[Array, Array]:
            raw = self.price * self.net((inputs - self.mean) / self.power)
            return self.cost + self.power * raw[0], raw[1:]

        if self.direct:
            cost, slopes = jax.vmap(outputs)(inputs_of(scenarios))
        else:
            (cost, _), slopes = jax.vmap(jax.value_and_grad(outputs, has_aux=True))(
                inputs_of(scenarios)
            )
        buses = len(scenarios.bus_ids)
        p, q, rating = jnp.split(self.slope + slopes, [buses, 2 * buses], axis=1)
        unlearned = jnp.full((len(cost), len(scenarios.gen_ids)), jnp.nan)
        return Prediction(
            cost=cost,
            price_p=p,
            price_q=q,
            flow_price=-rating,
            voltage_price=0 * p,
            p_gen=unlearned,
        )


def inputs_of(scenarios: Feeder) -> Array:
    return jnp.hstack([scenarios.p_demand, scenarios.q_demand, scenarios.flow_limit])


def slopes_of(prices: Prediction) -> Array:
    return jnp.hstack([prices.price_p, prices.price_q, -prices.flow_price])


@partial(jax.jit, static_argnames="on_prices")
def perceptron_step(state: Any, examples: Examples, rate: Array, *, on_prices: bool) -> Any:
    model, moments = state
    graph, weights, *rest = nnx.split(model, nnx.Param, ...)

    def loss(weights: nnx.State) -> Array:
        ours, exact = nnx.merge(graph, weights, *rest)(examples.scenarios), examples.target
        total = abs(ours.cost - exact.cost).mean() / model.power
        if on_prices:
            total += 30 * abs(slopes_of(ours) - slopes_of(exact)).mean()
        return total / model.price

    value, gradient = jax.value_and_grad(loss)(weights)
    direction, moments = OPTIMISER.update(gradient, moments)
    weights = optax.apply_updates(weights, optax.tree.scale(-rate / 2, direction))
    return (nnx.merge(graph, weights, *rest), moments), value


def fit(step: Callable, state: Any, examples: Examples, seconds: float, seed: int) -> Any:
    """Descend for `seconds` of processor time after compiling, and return the model."""
    random, examples = np.random.default_rng(seed), jax.device_get(examples)
    start, done = None, 0.0
    while done < 1:
        batch = examples.select(random.integers(len(examples.ok), size=BATCH))
        rate = np.float32(0.01 * min(1, done / 0.02) * (1 - done))
        state, _ = jax.block_until_ready(step(state, batch, rate))
        start = start or time.process_time()
        done = (time.process_time() - start) / seconds
    return state[0]


def train(method: str, feeder: Feeder, examples: Examples, seconds: float, seed: int) -> Any:
    if method == "surrogate":
        state = surrogate.TrainState.create(surrogate.Surrogate.create(feeder, examples, seed=seed))
        return fit(surrogate.train_step, state, examples, seconds, seed)
    model = Perceptron(examples, direct=method == "direct", seed=seed)
    step = partial(perceptron_step, on_prices=method != "cost only")
    return fit(step, (model, OPTIMISER.init(nnx.state(model, nnx.Param))), examples, seconds, seed)


def main(argv: Sequence[str] | None = None) -> dict[tuple[int, str], list[float]]:
    """Return the price error of each seed, by number of scenarios and method."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("feeder", nargs="?", default="case141_der", help="with every line rated")
    parser.add_argument("--sizes", type=int, nargs="+", default=[64, 256, 4096])
    parser.add_argument("--seconds", type=float, default=3.0, help="of processor time, for each")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--test", type=int, default=4096, help="scenarios")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args(argv)

    feeder = ldfjax.load(args.feeder)
    test = surrogate.label(surrogate.unseen_scenarios(feeder, args.test))
    pools = [
        jax.device_get(surrogate.label(ldfjax.sample_scenarios(feeder, max(args.sizes), seed=seed)))
        for seed in range(args.seeds)
    ]
    errors: dict[tuple[int, str], list[float]] = {}
    print("Error of the real price in %: mean (least to most) over the seeds")
    print(f"{'Scenarios':>9}", *(f"{method:>23}" for method in args.methods))
    for size in args.sizes:
        for method in args.methods:
            for seed, pool in enumerate(pools):
                examples = pool.select(np.flatnonzero(pool.ok[:size]))
                model = train(method, feeder, examples, args.seconds, seed)
                prediction = jax.jit(type(model).__call__)(model, test.scenarios)
                errors.setdefault((size, method), []).append(
                    surrogate.price_error(prediction, test)
                )
        cells = (100 * np.array(errors[size, method]) for method in args.methods)
        texts = (f"{cell.mean():.2f} ({cell.min():.2f} to {cell.max():.2f})" for cell in cells)
        print(f"{size:9}", *(f"{text:>23}" for text in texts), flush=True)
    return errors


if __name__ == "__main__":
    main()
