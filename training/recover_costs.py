"""Recover generators' offers from noisy records of dispatch and prices.

The model is the optimal power flow itself, with the offers as its only parameters. Exact dispatch
is flat in the offers almost everywhere, so the fit starts smooth and sharpens.

    python training/recover_costs.py
"""

import argparse
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import ldfjax
from ldfjax.network import Feeder

PRICE_NOISE, DISPATCH_NOISE = 2.0, 0.02  # standard deviations, per MWh and in MW


def fit_offers(scenarios: Feeder, p_gen: Array, price_p: Array, steps: int, batch: int) -> Array:
    """Find the offers under which `scenarios` would give these records."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1 * price_p.mean(), steps), b2=0.9)

    def misfit(offers: Array, rows: Array, smoothing: Array) -> Array:
        solution = ldfjax.solve(
            scenarios.select(rows).replace(gen_cost=offers), smoothing=smoothing
        )
        dispatch = optax.huber_loss((solution.p_gen - p_gen[rows]) / DISPATCH_NOISE)
        prices = optax.huber_loss((solution.price_p - price_p[rows]) / PRICE_NOISE)
        return dispatch.mean() + prices.mean()

    @jax.jit
    def step(
        offers: Array, state: optax.OptState, rows: Array, smoothing: Array
    ) -> tuple[Array, optax.OptState]:
        updates, state = optimiser.update(jax.grad(misfit)(offers, rows, smoothing), state)
        return offers + updates, state

    offers = jnp.full(p_gen.shape[1], price_p.mean())
    state, random = optimiser.init(offers), np.random.default_rng(0)
    for smoothing in np.geomspace(1e-1, 1e-4, steps):
        offers, state = step(offers, state, random.integers(len(p_gen), size=batch), smoothing)
    return offers


def main(argv: Sequence[str] | None = None) -> float:
    """Return the worst error among the offers that the records determine."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeder", default="case141_der")
    parser.add_argument("--records", type=int, default=512)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--batch", type=int, default=32)
    args = parser.parse_args(argv)

    feeder = ldfjax.load(args.feeder)
    scenarios = ldfjax.sample_scenarios(feeder, args.records)
    scenarios = scenarios.select(np.flatnonzero(ldfjax.solve(scenarios).ok))  # no record otherwise
    truth, random = ldfjax.solve(scenarios), np.random.default_rng(0)
    p_gen = truth.p_gen + random.normal(0, DISPATCH_NOISE, truth.p_gen.shape)
    price_p = truth.price_p + random.normal(0, PRICE_NOISE, truth.price_p.shape)

    offers = np.asarray(fit_offers(scenarios, p_gen, price_p, args.steps, args.batch))

    # An offer shows only where it sets a price. Otherwise the records give no more than a bound.
    marginal = np.mean(abs(truth.price_p[:, feeder.tree.gen_bus] - feeder.gen_cost) < 1e-2, axis=0)
    print(f"{len(p_gen)} records\n  bus     true   fitted  sets a price in")
    for bus, true, fitted, share in zip(
        feeder.gen_bus, feeder.gen_cost, offers, marginal, strict=True
    ):
        print(f"{bus:>5} {true:8.2f} {fitted:8.2f} {share:16.0%}")
    errors = np.asarray(abs(offers - feeder.gen_cost))
    shown = marginal >= 0.05
    for name, which in [("set a price in 5% of records", shown), ("do not", ~shown)]:
        if which.any():
            summary = (
                f"median error {np.median(errors[which]):.2f}, worst {errors[which].max():.2f}"
            )
            print(f"{which.sum()} offers {name}: {summary} per MWh")
    return float(errors[shown].max(initial=0))


if __name__ == "__main__":
    main()
