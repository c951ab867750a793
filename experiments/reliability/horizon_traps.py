"""Horizons with three batteries, and the ways to make them awkward."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

from experiments.reliability.ac_traps import all_at_once, inverters
from experiments.reliability.traps import at_substation, changed, share, some
from ldfjax import Feeder
from ldfjax.network import Storage

Fields = dict[str, Any]
# A trap returns the feeder, and changes the storage's fields and "hours" in place.
HorizonTrap = Callable[[Feeder, Fields, Generator], Feeder]
TRAPS: dict[str, HorizonTrap] = {}


class Horizons(NamedTuple):
    """The arguments of `schedule`. The batch axes are `[horizon, period]`."""

    feeder: Feeder
    storage: Any
    hours: Any

    def select(self, index: Any) -> "Horizons":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)


def over_time(feeder: Feeder, buses: Any, periods: int, trap: str, rng: Generator) -> Horizons:
    """Make a horizon of each feeder of a batch, with a battery at each of three buses."""
    size = len(feeder.r)
    feeder = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], periods, axis=1), feeder)
    demand = rng.uniform(0.6, 1.05, (size, periods, 1)) * rng.uniform(0.9, 1.1, feeder.v_min.shape)
    feeder = changed(
        feeder,
        p_demand=demand * feeder.p_demand,
        q_demand=demand * feeder.q_demand,
        gen_cost=feeder.gen_cost * rng.uniform(0.3, 1.7, feeder.gen_cost.shape),
    )

    def each(low: float, high: float) -> Any:
        return np.repeat(rng.uniform(low, high, (size, 1, 3)), periods, axis=1)

    power = each(0.05, 0.3)
    energy = power * each(1, 3)
    fields = {
        **{"power": power, "energy": energy, "floor": 0 * energy, "wear_cost": each(0.5, 3)},
        **{"charge_power": each(0.1, 1), "discharge_power": each(0.1, 1)},
        **{"efficiency": each(0.88, 0.98), "discharge_efficiency": each(0.88, 0.98)},
        **{"initial": 0.5 * energy[:, 0], "final": 0.4 * energy[:, 0]},
        **{"final_max": np.full((size, 3), np.inf), "self_discharge": 0 * energy},
        "hours": np.ones((size, periods)),
    }
    feeder = TRAPS[trap](feeder, fields, rng)
    hours = fields.pop("hours")
    return Horizons(feeder, Storage.build(bus=buses, **fields), hours)


def trap(function: HorizonTrap) -> HorizonTrap:
    TRAPS[function.__name__.replace("_", " ")] = function
    return function


def _some_periods(feeder: Feeder, rng: Generator, fraction: float) -> Any:
    return share(rng, feeder.p_demand[..., :1], fraction)


@trap
def ordinary(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    return feeder


@trap
def uneven_periods(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """From a minute to six hours, while the batteries leak."""
    fields["hours"] = rng.choice([1 / 60, 0.25, 1.0, 2.0, 6.0], fields["hours"].shape)
    fields["self_discharge"] += rng.uniform(0, 0.02, fields["power"].shape)
    return feeder


@trap
def free_power_and_no_wear(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """Charging and discharging at once then costs nothing, and gains nothing."""
    fields["wear_cost"] *= 0
    return some(feeder, _some_periods(feeder, rng, 0.5), gen_cost=0.0, gen_cost_quadratic=0.0)


@trap
def perfect_batteries(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """With no losses and no wear, doing both at once is a tie at every price."""
    fields["wear_cost"] *= 0
    fields["efficiency"] = fields["discharge_efficiency"] = np.ones_like(fields["power"])
    return feeder


@trap
def negative_prices(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """Burning energy in a battery pays."""
    fields["wear_cost"] *= 0.1
    return some(feeder, _some_periods(feeder, rng, 0.6), gen_cost=-feeder.gen_cost)


@trap
def twins_behind_a_full_line(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """Two equal batteries, far larger than their line, are both marginal."""
    for name in ("power", "energy", "initial", "final", "charge_power", "discharge_power"):
        fields[name][..., :2] *= 20
    for name in fields.keys() - {"hours"}:
        fields[name][..., 1] = fields[name][..., 0]
    return feeder


@trap
def empty_nights(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """The first period and some others have no demand, and some have no price."""
    night = _some_periods(feeder, rng, 0.3)
    night[:, 0] = True
    feeder = some(feeder, night, p_demand=0.0, q_demand=0.0, shunt_p=0.0, shunt_q=0.0)
    return some(feeder, _some_periods(feeder, rng, 0.2), gen_cost=0.0)


@trap
def batteries_of_no_size(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    powerless, tiny = (share(rng, fields["initial"], 0.5) for _ in range(2))
    fields["power"] *= ~powerless[:, None]
    fields["energy"] *= ~tiny[:, None]
    fields["initial"] *= ~tiny
    fields["final"] *= ~tiny
    return feeder


@trap
def fixed_and_free_ends(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """Each battery starts empty, half full or full, and ends likewise or where it likes."""
    full = fields["energy"][:, 0]
    fields["initial"], end = (full * rng.choice([0, 0.5, 1], full.shape) for _ in range(2))
    free = share(rng, full, 0.3)
    fields["final"], fields["final_max"] = np.where(free, 0, end), np.where(free, np.inf, end)
    return feeder


@trap
def a_vehicle_and_a_demand_that_can_wait(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    leaves = fields["hours"].shape[1] * 2 // 3
    fields["power"][:, leaves:-1, 0] = 0.0
    fields["floor"][:, leaves - 1, 0] = 0.8 * fields["energy"][:, 0, 0]
    fields["discharge_power"][..., 2] = fields["initial"][:, 2] = fields["final"][:, 2] = 0.0
    fields["floor"][:, leaves:, 2] = 0.5 * fields["energy"][:, leaves:, 2]
    return feeder


@trap
def floors_out_of_reach(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    """Only time makes about half of these infeasible: no period is so by itself."""
    fields["power"][..., 2] *= 0.1 / fields["hours"].shape[1]
    reach = (fields["power"] * fields["efficiency"])[..., 2].sum(axis=1)
    fields["final"][:, 2] = fields["initial"][:, 2] + reach * rng.uniform(0.5, 1.5, len(reach))
    return feeder


@trap
def every_field_varies(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    def shaken(value: Any, by: float) -> Any:
        return np.asarray(value) * rng.uniform(1 - by, 1 + by, np.shape(value))

    for name in ("power", "energy", "wear_cost"):
        fields[name] = shaken(fields[name], 0.3)
    fields["efficiency"] = shaken(fields["efficiency"], 0.02)
    feeder = inverters(feeder, rng)
    little = {name: shaken(getattr(feeder, name), 0.002) for name in ("tap", "v_slack", "v_min")}
    much = ("r", "x", "flow_limit", "fixed_cost", "base_mva", "gen_cost_quadratic")
    return changed(feeder, **little, **{name: shaken(getattr(feeder, name), 0.1) for name in much})


@trap
def solar_at_the_ceiling(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    feeder = all_at_once(feeder, rng)
    dark = _some_periods(feeder, rng, 0.4) & ~at_substation(feeder) & (feeder.p_min == 0)
    return some(feeder, dark, p_max=0.1 * feeder.p_max)


@trap
def price_spikes(feeder: Feeder, fields: Fields, rng: Generator) -> Feeder:
    return some(feeder, _some_periods(feeder, rng, 0.15), gen_cost=300 * feeder.gen_cost)
