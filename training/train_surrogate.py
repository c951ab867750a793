"""Train a surrogate in a loop of your own, on fresh scenarios at every step.

`ldfjax.surrogate.train` does this with a time budget and checkpoints. Copy this script to change
the distribution of scenarios, the schedule or the loss.

    python training/train_surrogate.py
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

import ldfjax
from ldfjax import Feeder, surrogate


def draw(feeder: Feeder, count: int, key: Array) -> surrogate.Examples:
    """Label random scenarios. Every eighth has no ratings, to teach the uncongested prices."""
    scenarios = ldfjax.sample_scenarios(feeder, count, seed=key)
    ratings = scenarios.flow_limit.at[::8].set(jnp.inf)
    return surrogate.label(scenarios.replace(flow_limit=ratings))


def main(argv: Sequence[str] | None = None) -> float:
    """Return the price error on unseen scenarios."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("feeder", nargs="?", default="case141_der")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--pilot", type=int, default=4096, help="scenarios that shape the model")
    parser.add_argument("--out", type=Path, default="results/train_surrogate")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if args.out.exists() and not args.overwrite:
        parser.error(f"{args.out} exists already. Choose another --out, or add --overwrite.")

    feeder = ldfjax.load(args.feeder)
    training_key, *keys = jax.random.split(jax.random.key(0), 4)
    pilot, validation, test = (draw(feeder, args.pilot, key) for key in keys)
    schedule = optax.cosine_decay_schedule(0.01, args.steps)

    @jax.jit
    def step(state: surrogate.TrainState) -> tuple[surrogate.TrainState, Array]:
        examples = draw(feeder, 64, jax.random.fold_in(training_key, state.steps))
        return surrogate.train_step(state, examples, schedule(state.steps))

    state = surrogate.TrainState.create(surrogate.Surrogate.create(feeder, pilot))
    for number in range(args.steps):
        state, loss = step(state)
        if number % 500 == 0:
            print(f"Step {number}: loss {loss:.4f}")

    model = surrogate.calibrate(state.model, validation)
    surrogate.save(model, args.out, overwrite=args.overwrite)
    error = surrogate.price_error(model(test.scenarios), test)
    print(f"Price error on unseen scenarios: {error:.3%}. The model is in {args.out}.")
    return error


if __name__ == "__main__":
    main()
