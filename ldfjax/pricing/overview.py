"""The prices of any number of scenarios: each chunk in full, and a summary of them all."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax import layer
from ldfjax.layer import Backend, Model, Solution, stored
from ldfjax.layer.kinds import node_prices
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import AnyFeeder
from ldfjax.pricing.ac_check import AcCheck, check_flow, flow_in_ac
from ldfjax.pricing.binding import Binding, binding_limits
from ldfjax.pricing.components import PriceCauses, PriceComponents, price_causes, price_components
from ldfjax.pricing.running import Mean, in_chunks, joined, with_batch_axis
from ldfjax.pricing.uniqueness import read_nudges, with_nudges

Numbers = NDArray[Any]


class Priced(NamedTuple):
    """All that is known of some scenarios.

    Only three phases have prices by load, and only a linear dispatch has a check in AC.
    """

    solution: Any
    components: PriceComponents
    binding: Binding
    unique: NDArray[np.bool_]
    load_components: PriceComponents | None
    in_ac: AcCheck | None = None


class Totals(NamedTuple):
    """What is kept of each scenario."""

    status: NDArray[np.int32]
    is_global: NDArray[np.bool_]
    unique: NDArray[np.bool_]
    demand: Numbers
    cost: Numbers
    losses: Numbers
    lowest: Numbers  # real price
    highest: Numbers
    lines: NDArray[np.intp]  # that bind
    in_ac: AcCheck | None


class Means(NamedTuple):
    """What is averaged over the scenarios. The mean of a flag is its chance."""

    solution: Any
    components: PriceComponents
    binding: Binding
    not_unique: Numbers
    demand: Numbers
    voltage_binds: Numbers  # [2, node]: at v_min, and at v_max
    voltage_worth: Numbers
    shed: Numbers  # [2, generator]: real and reactive
    unused: Numbers  # [generator]: the MW by which it stays below p_max


class PriceOverview:
    """Solves a feeder's scenarios a chunk at a time. The summary is ready once `chunks` has ended.

    Args:
        feeder: one scenario, or a batch with one axis.
        weights: one for each scenario.
        model, backend: those of `solve`.
    """

    def __init__(self, feeder: Any, weights: Numbers, model: Model, backend: Backend) -> None:
        self.feeder, self.weights, self.model, self.backend = feeder, weights, model, backend
        self._totals: list[Totals] = []
        self._mean: Mean[Means] = Mean()
        self._only: Solution | None = None  # the solution, if it all fits in one chunk

    def chunks(self) -> Iterator[tuple[slice, Any, Priced]]:
        """Yield which scenarios come next, their feeder, and their results."""
        for rows, feeder, (priced, flow) in in_chunks(self._price, self.feeder):
            if flow is not None:
                priced = priced._replace(in_ac=check_flow(feeder, flow))
            self._only = None if rows.start else priced.solution
            self._add(feeder, with_batch_axis(feeder, priced), self.weights[rows])
            yield rows, feeder, priced

    @cached_property
    def totals(self) -> Totals:
        return joined(self._totals)

    @cached_property
    def mean(self) -> Means:
        """Over the scenarios that were solved, by their weights."""
        return self._mean.weighted()

    @cached_property
    def unweighted(self) -> Means:
        """The same with equal weights: a flag's mean is then above zero if it is ever set."""
        return self._mean.plain()

    def causes(self, bus: int) -> PriceCauses:
        """The mean of `price_causes` at a position. Many chunks are solved again for it."""

        def trace(feeder: Feeder) -> tuple[PriceCauses, Any]:
            solution = self._only or layer.solve(feeder, model=self.model, backend=self.backend)
            label, is_single = feeder.bus_ids[bus], not feeder.batch_shape
            causes = stored.call(price_causes, feeder, solution, quickly=is_single, bus=label)
            return causes, solution.ok

        mean: Mean[PriceCauses] = Mean()
        for rows, feeder, found in in_chunks(trace, self.feeder):
            mean.add(*with_batch_axis(feeder, found), self.weights[rows])
        return mean.weighted()

    def _price(self, feeder: AnyFeeder) -> Any:
        # The kernel does the work, and optimising the conversions around it would only cost time.
        solving = {"model": self.model, "backend": self.backend}
        solutions, flow = stored.call(_solve, feeder, quickly=self.backend != "xla", **solving)
        explained = stored.call(_explain, feeder, solutions, quickly=not feeder.batch_shape)
        return Priced(*explained), flow

    def _add(self, feeder: AnyFeeder, priced: Priced, weights: Numbers) -> None:
        solution, binding = jax.tree.map(np.asarray, (priced.solution, priced.binding))
        demand = np.broadcast_to(np.asarray(feeder.p_demand).sum(axis=-1), solution.ok.shape)
        signed = np.stack([solution.voltage_price, -solution.voltage_price], axis=1)
        worth = np.where(binding.voltages[:, None], np.maximum(signed, 0), 0)
        outputs, price = np.stack([solution.p_gen, solution.q_gen], 1), node_prices(solution)[0]
        if isinstance(feeder, ThreePhaseFeeder):
            shed, price = 0 * outputs, price[:, ~feeder.is_neutral]
        else:
            shed = np.abs(outputs) * feeder.is_shedding
        most = np.asarray(feeder.p_max)
        means = Means(
            solution=solution,
            components=priced.components,
            binding=binding,
            not_unique=~priced.unique,
            demand=demand,
            voltage_binds=worth > 0,
            voltage_worth=worth,
            shed=shed,
            unused=np.where(most < np.inf, most - solution.p_gen, 0),
        )
        self._mean.add(means, solution.ok, weights)
        totals = Totals(
            status=solution.status,
            is_global=solution.is_global,
            unique=np.asarray(priced.unique.all(axis=1)),
            demand=demand,
            cost=solution.cost,
            losses=solution.losses,
            lowest=price.min(axis=1),
            highest=price.max(axis=1),
            lines=binding.lines.sum(axis=1),
            in_ac=priced.in_ac,
        )
        self._totals.append(totals)


def _solve(feeder: Any, model: Model, backend: Backend) -> Any:
    solutions = layer.solve(with_nudges(feeder), model=model, backend=backend)
    own = jax.tree.map(lambda field: field[0], solutions)
    return solutions, None if has_losses(model) else flow_in_ac(feeder, own, backend)


def _explain(feeder: AnyFeeder, solutions: Any) -> Any:
    solution, unique = read_nudges(feeder, solutions)
    parts, by_load = price_components(feeder, solution), None
    if isinstance(feeder, ThreePhaseFeeder):
        by_load = price_components(feeder, solution, per="load")
    return solution, parts, binding_limits(feeder, solution), unique, by_load
