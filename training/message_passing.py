"""Train a network of your own on several feeders, and test it on feeders that it has never seen.

The network passes messages up and down the tree, so one set of weights fits any feeder. It is
trained on random feeders with solar, and tested on another and on case69_solar. Last, it is tuned
on case69_solar with `surrogate.train`, saved, and loaded again.

    python training/message_passing.py
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

import ldfjax
from ldfjax import Feeder, surrogate
from ldfjax.surrogate import Network

# isort: split
from flax import nnx  # after ldfjax.surrogate, which lets it import on the newest JAX

PRICE, BATCH = 60.0, 32  # a usual price per MWh, and the scenarios in a step
FEATURES = 13  # of a bus


class Round(nnx.Module):
    """Each bus hears the sum of the messages below it, and then of those on its path."""

    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.up = nnx.Linear(width, width // 4, rngs=rngs)
        self.down = nnx.Linear(width + width // 4, width // 4, rngs=rngs)
        self.update = nnx.Linear(width + width // 2 + FEATURES, 2 * width, rngs=rngs)

    def __call__(self, state: Array, features: Array, below: np.ndarray, drop: Array) -> Array:
        heard = jnp.arcsinh(below @ self.up(state) / 4)
        sent = 10 * drop[:, None] * self.down(jnp.hstack([state, heard]))
        news = jnp.hstack([state, heard, jnp.arcsinh(below.T @ sent), features])
        return state + nnx.glu(self.update(news)) / 2


class MessagePassing(nnx.Module):
    """A `surrogate.Network` for any feeder whose first generator is its one substation."""

    def __init__(self, width: int, rounds: int, rngs: nnx.Rngs) -> None:
        self.encode = nnx.Linear(FEATURES, width, rngs=rngs)
        self.rounds = nnx.List([Round(width, rngs) for _ in range(rounds)])
        self.decode = nnx.Linear(width, 5, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, feeder: Feeder) -> surrogate.Estimate:
        tree, buses = feeder.tree, np.eye(len(feeder.bus_ids), dtype="f")
        below, at = tree.path_sum(buses), buses[:, tree.gen_bus[1:]]  # 1 if a row feeds a column
        drops = tree.to_buses(2 * jnp.stack([feeder.r, feeder.x]) / feeder.base_mva)
        energy, offer, size = feeder.gen_cost[0], feeder.gen_cost[1:], feeder.p_max[1:]

        # What would happen if every generator that is cheaper than the grid ran in full.
        flows = jnp.stack([feeder.p_demand - at @ (size * (offer < energy)), feeder.q_demand])
        flows = flows @ below.T
        voltage = feeder.v_slack**2 - (drops * flows).sum(axis=0) @ below
        room = tree.to_buses(jnp.minimum(feeder.flow_limit, 100)) - jnp.hypot(*(flows + 1e-6))
        limits = [30 * (voltage - feeder.v_min**2), 30 * (feeder.v_max**2 - voltage), 5 * room]
        own = [at @ size, 5 * at @ feeder.q_max[1:], at @ offer / PRICE, 0 * room + energy / PRICE]
        lines = [*jnp.arcsinh(flows), *(10 * drops), *(10 * drops @ below)]
        features = jnp.stack([*jnp.tanh(jnp.stack(limits)), *own, *lines], axis=1)

        state = self.encode(features)
        for exchange in self.rounds:
            state = exchange(state, features, below, drops[0])
        by_voltage, by_line, *gates, change = self.decode(state).T / 4

        # Prices are assembled from multipliers, as the optimality conditions say.
        by_voltage *= 10 * PRICE * nnx.sigmoid(8 * gates[0] - 2) * (tree.parent >= 0)
        by_line *= PRICE * nnx.sigmoid(8 * gates[1] - 2) * (room < 50) * (tree.parent >= 0)
        price_p, price_q = (drops * (below @ by_voltage)) @ below
        price_p += energy + by_line @ below
        local = size * nnx.sigmoid(4 * jnp.sign(energy - offer) + 16 * change @ at)
        dispatch = jnp.append(feeder.p_demand.sum() - local.sum(), local)
        slopes = {
            "p_demand": price_p,
            "q_demand": price_q,
            "flow_limit": -abs(by_line)[tree.downstream],
            "v_min": 2 * feeder.v_min * nnx.relu(by_voltage),
            "v_max": -2 * feeder.v_max * nnx.relu(-by_voltage),
            "gen_cost": dispatch,
            "p_max": -nnx.relu(price_p[tree.gen_bus] - feeder.gen_cost),
        }
        return surrogate.Estimate(cost=feeder.gen_cost @ dispatch, slopes=slopes)


def random_feeder(seed: int, buses: int) -> Feeder:
    """A tree with 4 MW of demand, twice as much solar, and diesel where the voltage is lowest."""
    random, others = np.random.default_rng(seed), np.arange(1, buses)
    parent = np.where(random.random(buses - 1) < 0.8, others - 1, random.integers(others))
    demand = np.append(0, 4 * random.dirichlet(np.ones(buses - 1)))
    r = random.lognormal(0, 0.7, buses - 1)
    feeder = Feeder.build(
        bus_ids=range(buses), slack_bus=0, v_slack=1.02, v_min=0.95, v_max=1.05,
        p_demand=demand, q_demand=0.6 * demand, branch_from=parent, branch_to=others, r=r, x=r,
        gen_bus=[0], gen_cost=PRICE, p_min=-100.0, p_max=100.0, q_min=-100.0, q_max=100.0,
    )  # fmt: skip
    tree = feeder.tree
    sag = tree.path_sum(tree.to_buses(r) * tree.subtree_sum(demand))
    r *= 0.065 / sag.max()  # so that the full demand takes the voltage to about 0.93
    plants = max(2, buses // 6)
    sunny, size = random.choice(others, plants, replace=False), 8 / plants
    solar = np.bincount(sunny, minlength=buses) * size
    rating = np.maximum(1.8 * tree.subtree_sum(demand), 0.7 * tree.subtree_sum(solar))
    weak = np.argsort(-sag)[[0, buses // 5, buses // 3]]
    return (
        feeder.replace(r=r, x=0.6 * r, flow_limit=rating[tree.downstream])
        .add_generator(sunny, cost=0.0, p_max=size, q_min=-0.2 * size, q_max=0.2 * size)
        .add_generator(weak, cost=[120.0, 140.0, 160.0], p_max=1.0)
    )


def examples_of(feeder: Feeder, count: int) -> surrogate.Examples:
    scenarios = ldfjax.sample_scenarios(feeder, count, recipe="solar")
    return jax.device_get(surrogate.label(scenarios))


def train_on_all(feeders: list[Feeder], network: Network, steps: int, count: int) -> Network:
    """Each feeder has a surrogate of its own, and the network goes from one to the next."""
    pools = [examples_of(feeder, count) for feeder in feeders]
    models = [
        surrogate.Surrogate.create(feeder, pool, network=network)
        for feeder, pool in zip(feeders, pools, strict=True)
    ]
    state, random = surrogate.TrainState.create(models[0]), np.random.default_rng(0)
    rates = np.asarray(optax.cosine_decay_schedule(0.005, steps)(np.arange(steps)), "f")
    for step, rate in enumerate(rates):
        model, pool = models[step % len(feeders)], pools[step % len(feeders)]
        model.network = state.model.network
        batch = pool.select(random.choice(np.flatnonzero(pool.ok), BATCH))
        state, _ = surrogate.train_step(state._replace(model=model), batch, rate)
    return state.model.network


def judge(title: str, model: surrogate.Surrogate, count: int) -> float:
    scenarios = surrogate.unseen_scenarios(model.feeder, count, recipe="solar")
    errors = {name: x.mean for name, x in surrogate.evaluate(model, scenarios).errors.items()}
    print(
        f"{title}: real price {errors['price_p']:.1%} off, dispatch {errors['p_gen']:.1%}. "
        f"Copying the substation's price: {errors['price_p_substation']:.1%}.",
        flush=True,
    )
    return errors["price_p"]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeders", type=int, default=6, help="to train on")
    parser.add_argument("--steps", type=int, default=9000)
    parser.add_argument("--tuning-steps", type=int, default=1500)
    parser.add_argument("--count", type=int, default=4096, help="scenarios of each feeder")
    parser.add_argument("--out", type=Path, default="results/message_passing")
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    if (args.out / "model").exists() and not args.overwrite:
        parser.error(f"{args.out} holds a model. Choose another --out, or add --overwrite.")

    blank = MessagePassing(width=32, rounds=3, rngs=nnx.Rngs(0))
    feeders = [random_feeder(seed, 30 + 6 * seed) for seed in range(args.feeders)]
    network = train_on_all(feeders, blank, args.steps, args.count)

    real = ldfjax.load("case69_solar")
    tests = {"A feeder it trained on": feeders[0], "An unseen one": random_feeder(100, 50)}
    for title, feeder in (tests | {"case69_solar, unseen": real}).items():
        model = surrogate.Surrogate.create(feeder, examples_of(feeder, 256), network=network)
        judge(title, model, args.count)

    settings = {"steps": args.tuning_steps, "batch_size": BATCH, "overwrite": args.overwrite}
    surrogate.train(real, network=network, recipe="solar", directory=args.out, **settings)
    judge("case69_solar, after tuning", surrogate.load(args.out, network=blank), args.count)


if __name__ == "__main__":
    main()
