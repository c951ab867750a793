"""A power flow's loads and results on whole arrays `[scenario, row]`, as its kernel has them."""

import jax
import jax.numpy as jnp

from ldfjax.solver.models.distflow import power_flow as flow
from ldfjax.solver.models.distflow.power_flow import Demand, Shares, Voltage
from ldfjax.solver.problem import Bus, Topology
from ldfjax.solver.sums import gather, path_sum
from ldfjax.solver.triples import Triple


def loaded(
    topology: Topology, buses: Bus, shares: Shares, load: Demand, generation: Demand
) -> tuple[Bus, Demand]:
    """The buses with what follows their voltage, and the rest of the load less the generation."""
    load, count = gather(load, topology.bus_place), len(topology.parent)
    rest = jax.tree.map(
        lambda drawn, made: drawn - jax.ops.segment_sum(made.T, topology.offer_bus, count).T,
        flow.constant_part(shares, load),
        generation,
    )
    return flow.with_load(buses, shares, load), rest


def read_off(topology: Topology, buses: Bus, state: Triple) -> tuple[Triple, Voltage]:
    """The job's results, from each row's two flows and `v`."""
    lines = state._replace(v=gather(state.v, topology.parent))
    voltage = Voltage(state.v, -path_sum(topology.parent, flow.lag(buses.parameters, lines)))
    return (
        gather(lines, jnp.argsort(topology.line_place)),
        gather(voltage, jnp.argsort(topology.bus_place)),
    )


def state_of(topology: Topology, lines: Triple, voltage: Voltage) -> Triple:
    """Undo `read_off`."""
    return gather(lines, topology.line_place)._replace(v=gather(voltage.v, topology.bus_place))
