"""Compare training on costs alone, on prices, and on sensitivities, at equal data and time.

All three train the same plain perceptron, so only the use of the labels differs:

- "costs" fits the optimal cost, and reads the prices off its gradient;
- "prices" fits the cost and, as further outputs, the prices;
- "sensitivities" fits the cost and its gradient to the solver's, as the paper proposes.

    python training/compare_training.py
"""

import argparse
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array
from matplotlib.ticker import LogLocator

import ldfjax
from ldfjax import surrogate
from ldfjax.plots import save_figure
from ldfjax.plots.style import BLUE, GREY, ORANGE, styled_figure
from ldfjax.surrogate.examples import price_errors

METHODS = "costs", "prices", "sensitivities"
BATCH, WIDTH, LEG = 64, 128, 16  # a leg is the steps between two looks at the clock
RATE, SLOPE_WEIGHT, OPTIMISER = 0.005, 30.0, optax.scale_by_adam(b2=0.99)

Layers = list[tuple[Array, Array]]
Errors = dict[tuple[int, str], list[float]]


class Table(NamedTuple):
    """Solved scenarios: demand and ratings, the cost, and its derivatives by them."""

    inputs: Any
    cost: Any
    slopes: Any

    @classmethod
    def solve(cls, scenarios: ldfjax.Feeder) -> "Table":
        examples = jax.device_get(surrogate.label(scenarios))
        given, found = examples.scenarios, examples.target
        inputs = np.hstack([given.p_demand, given.q_demand, given.flow_limit])
        slopes = np.hstack([found.price_p, found.price_q, -found.flow_price])
        return cls(*(x[examples.ok].astype("f") for x in (inputs, found.cost, slopes)))


def first_weights(inputs: int, outputs: int, random: np.random.Generator) -> Any:
    shapes = (inputs, WIDTH), (WIDTH, WIDTH), (WIDTH, WIDTH), (WIDTH, outputs)
    return [(random.normal(0, n**-0.5, (n, m)).astype("f"), np.zeros(m, "f")) for n, m in shapes]


@partial(jax.jit, static_argnums=0)
def predict(method: str, layers: Layers, inputs: Array) -> tuple[Array, Array]:
    """The cost and the slopes, in the scaled units of `train`."""

    def outputs(x: Array) -> Array:
        for kernel, bias in layers[:-1]:
            x = jax.nn.silu(x @ kernel + bias)
        return x @ layers[-1][0] + layers[-1][1]

    if method == "prices":
        return outputs(inputs)[:, 0], outputs(inputs)[:, 1:]
    return jax.vmap(jax.value_and_grad(lambda x: outputs(x)[0]))(inputs)


@partial(jax.jit, static_argnums=0)
def descend(method: str, state: Any, table: Table, batches: Array, rate: Array) -> Any:
    def loss(layers: Layers, rows: Array) -> Array:
        cost, slopes = predict(method, layers, table.inputs[rows])
        total = abs(cost - table.cost[rows]).mean()
        if method != "costs":
            total += SLOPE_WEIGHT * abs(slopes - table.slopes[rows]).mean()
        return total

    def step(state: Any, rows: Array) -> tuple[Any, None]:
        layers, moments = state
        direction, moments = OPTIMISER.update(jax.grad(loss)(layers, rows), moments)
        return (optax.apply_updates(layers, optax.tree.scale(-rate, direction)), moments), None

    return jax.lax.scan(step, state, batches)[0]


def train(method: str, pool: Table, size: int, test: Array, seconds: float, seed: int) -> Any:
    """Descend on the first `size` scenarios for `seconds` of processor time, and predict slopes."""
    random, seen = np.random.default_rng(seed), Table(*(column[:size] for column in pool))
    # One scale for all inputs, so that every price is as easy to move as any other.
    centre, power = seen.inputs.mean(axis=0), np.linalg.norm(seen.inputs.std(axis=0)) / 4
    price = abs(seen.slopes).max(axis=1).mean() / 2
    usual = seen.slopes.mean(axis=0) * (method == "prices")
    scaled = (pool.inputs - centre) / power, (pool.cost - seen.cost.mean()) / (price * power)
    table = jax.device_put(Table(*scaled, (pool.slopes - usual) / price))

    layers = first_weights(len(centre), 1 + len(centre) * (method == "prices"), random)
    state, start, done = (layers, OPTIMISER.init(layers)), None, 0.0
    while done < 1:
        rate = np.float32(RATE * min(1, done / 0.02) * (1 - done))
        batches = random.integers(size, size=(LEG, BATCH), dtype="i")
        state = jax.block_until_ready(descend(method, state, table, batches, rate))
        start = start or time.process_time()  # after compiling
        done = (time.process_time() - start) / seconds
    return usual + price * np.asarray(predict(method, state[0], (test - centre) / power)[1])


def draw(errors: Errors, sizes: Sequence[int], feeder: str, path: Path) -> None:
    with styled_figure(5.6, 3.7) as figure:
        ax = figure.subplots()
        for method, colour in zip(METHODS, (GREY, ORANGE, BLUE), strict=True):
            found = 100 * np.array([errors[size, method] for size in sizes])
            ax.plot(sizes, found.mean(axis=1), "o-", color=colour, label=f"Trained on {method}")
            ax.fill_between(sizes, found.min(axis=1), found.max(axis=1), color=colour, alpha=0.2)
        ax.set(xscale="log", yscale="log", title=f"A plain perceptron on {feeder}, at equal time")
        ax.set(xlabel="Solved scenarios", ylabel="Mean error of the real price")
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}%")
        ax.minorticks_off()
        ax.grid(axis="y")
        ax.legend()
    save_figure(figure, path)


def main(argv: Sequence[str] | None = None) -> Errors:
    """Return the price error of each seed, by number of scenarios and method."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("feeder", nargs="?", default="case141_der", help="with every line rated")
    parser.add_argument("--sizes", type=int, nargs="+", default=[30, 100, 300, 1000, 3000, 10000])
    parser.add_argument("--seconds", type=float, default=3.0, help="of processor time, for each")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--test", type=int, default=4096, help="scenarios")
    parser.add_argument("--figure", type=Path, help="a new file for a picture of the table")
    args = parser.parse_args(argv)
    if args.figure and args.figure.exists():
        parser.error(f"{args.figure} exists already.")

    feeder, most = ldfjax.load(args.feeder), max(args.sizes)
    test = Table.solve(surrogate.unseen_scenarios(feeder, args.test))
    pools = []
    for seed in range(args.seeds):  # some are infeasible, so more are drawn
        pool = Table.solve(ldfjax.sample_scenarios(feeder, most + most // 4, seed=seed))
        if len(pool.cost) < most:
            parser.error(f"Over a fifth of the scenarios of {args.feeder} have no solution.")
        pools.append(Table(*(column[:most] for column in pool)))

    def error(slopes: Any) -> float:
        ours, exact = (x[:, : len(feeder.bus_ids)] for x in (slopes, test.slopes))
        wrong, usual = (price_errors(x, exact, feeder.p_demand).mean() for x in (ours, 0))
        return float(wrong / usual)

    errors: Errors = {}
    print("Error of the real price in %: mean (least to most) over the seeds")
    print(f"{'Scenarios':>9}", *(f"{method:>23}" for method in METHODS))
    for size in args.sizes:
        for method in METHODS:
            errors[size, method] = [
                error(train(method, pool, size, test.inputs, args.seconds, seed))
                for seed, pool in enumerate(pools)
            ]
        cells = (100 * np.array(errors[size, method]) for method in METHODS)
        texts = (f"{cell.mean():.2f} ({cell.min():.2f} to {cell.max():.2f})" for cell in cells)
        print(f"{size:9}", *(f"{text:>23}" for text in texts), flush=True)
    if args.figure:
        draw(errors, args.sizes, args.feeder, args.figure)
    return errors


if __name__ == "__main__":
    main()
