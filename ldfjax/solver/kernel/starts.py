"""The first iterate of an attempt, as loops over buses and offers."""

from ldfjax.solver.arithmetic import Flag, Real, where, zeros_like
from ldfjax.solver.constraints import aggregate, rating
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.ipm import restarts, settings, starts
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.ipm.restarts import Attempt
from ldfjax.solver.kernel import far_ends, presolve, sweeps
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import count_balances
from ldfjax.solver.kernel.tables import load, select
from ldfjax.solver.kernel.work import Work, count_given, elastic_output, offer_price
from ldfjax.solver.models import Model
from ldfjax.solver.packing import OptimiseInputs
from ldfjax.solver.problem import BusUnknowns, Sides


def warm(
    model: Model,
    forest: Forest,
    work: Work,
    inputs: OptimiseInputs,
    first: int,
    width: int,
    barrier: Real,
) -> None:
    """Start every lane from the tables of a `WarmStart`."""
    buses, offers, balances, system, whole = work[:5]
    load(whole.answer, count_given(forest), inputs.start_buses, first, width)
    far_ends.fold_start(model, forest, work, barrier)
    load(offers.change, len(forest.offer_bus), inputs.start_output, first, width)
    load(balances.price, count_balances(forest), inputs.start_energy_price, first, width)
    for i in range(len(forest.parent), len(forest.representative)):
        kept, own = forest.representative[i], whole.answer[i].voltage_dual
        u, w, total, rating_dual = whole.answer[kept]
        total = Sides(total.low + own.low, total.high + own.high)
        whole.answer[kept] = BusUnknowns(u, w, total, rating_dual)
    for i in range(len(forest.parent)):
        bus, v_above = buses.data[i], whole.answer[forest.parent[i]].node.v
        j = sweeps.elastic_offer(forest, i)
        elastic = offers.change[j] if j >= 0 else zeros_like(barrier)
        limit = rating.squared_limit(bus.limit, slope_of(model, bus), v_above, elastic)
        buses.point[i] = starts.warm_bus(
            bus, limit, whole.answer[i], barrier, forest.voltage_weight
        )
    sweeps.price_storage(forest, system, balances.price)
    for j in range(len(forest.offer_bus)):
        offer = system.offers.data[j], offers.change[j], offer_price(forest, work, j)
        offers.point[j] = starts.warm_offer(*offer, forest.offer_weight[j] * barrier)


def begin(
    model: Model, forest: Forest, work: Work, attempt: Attempt, is_new: Flag, barrier: Real
) -> None:
    """Give the new attempts that are not warm a cold start, and finish either kind."""
    (buses, offers, balances, system), is_cold = work[:4], is_new & (attempt.is_warm <= 0.0)
    for j in range(len(forest.offer_bus)):
        system.offers.data[j] = restarts.as_attempted(system.offers.data[j], attempt)
        offer = starts.cold_offer(system.offers.data[j], forest.offer_weight[j] * barrier)
        offers.point[j] = select(is_cold, offer, offers.point[j])
    for i in range(len(forest.parent)):
        elastic = elastic_output(forest, work, i)
        bus = starts.cold_bus(buses.data[i], elastic, barrier, forest.voltage_weight)
        buses.point[i] = select(is_cold, bus, buses.point[i])
    far_ends.begin(model, forest, work, is_cold, barrier)
    for k in range(count_balances(forest)):
        balances.price[k] = where(is_cold, settings.FIRST_PRICE, balances.price[k])

    # Both starts take each box to stand alone.
    presolve.aggregate_bounds(model, forest, work, buses.point)
    for i in range(len(forest.parent)):
        u, w, alone, disc = buses.point[i]
        voltage = select(is_new, aggregate.centred(alone, buses.aggregate[i]), alone)
        buses.point[i] = BusPoint(u, w, voltage, disc)
