"""A wiring's load curves and controls as the solver's records."""

from typing import Any

import numpy as np

from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.solver.models.three_phase.controls import Device, Regulator, Switch
from ldfjax.solver.models.three_phase.legs import HAS_CUTOFF, HAS_EXPONENTS, Curve, Shares
from ldfjax.solver.models.three_phase.opf.draws import Band, Edge
from ldfjax.solver.phasors import Phasor


def curves(wiring: Wiring) -> tuple[Curve, Any]:
    """The curves, and what each needs beyond the plain formula."""
    own = wiring.curves
    limits = own.v_low, own.v_min, own.v_max, own.v_cutoff
    has_exponents = (own.exponent_p != 0) | (own.exponent_q != 0)
    extras = HAS_EXPONENTS * has_exponents + HAS_CUTOFF * (own.v_cutoff > 0)
    return Curve(_shares(own, "p"), _shares(own, "q"), *limits), extras


def _shares(own: Any, part: str) -> Shares:
    """Outside its band a load is as OpenDSS has it, where an exponent has no effect.

    Above, it keeps the admittance that it had at the edge. Below, its current falls in a straight
    line to that of its rated admittance at `v_low`. Both are times `outside`, which is 1 for
    a load.
    """
    z, i, power, exponent = (own[f"{name}_{part}"] for name in ("z", "i", "power", "exponent"))
    has_ramp, has_top = own.v_min > np.maximum(own.v_low, 0), own.v_max > 0
    edge, top = np.where(has_ramp, own.v_min, 1.0), np.where(has_top, own.v_max, 1.0)
    at_low, at_edge = (i + power) * own.v_low, own.outside * (i + power / edge)
    slope = (at_edge - at_low) / np.where(has_ramp, own.v_min - own.v_low, 1.0)
    above = z + own.outside * (i / top + power / top**2)
    return Shares(z, i, power, exponent, z + slope, at_low - slope * own.v_low, above)


def bands(wiring: Wiring) -> Band:
    """The curves, with what happens at the edges of their bands."""
    curve, _ = curves(wiring)
    return Band(curve, _edge(curve, is_low=True), _edge(curve, is_low=False))


def _edge(curve: Curve, is_low: bool) -> Edge:
    v = curve.v_min if is_low else curve.v_max
    is_there = (v > np.maximum(curve.v_low, 0)) & (v < np.inf)
    v, kinks, jumps = np.where(is_there, v, 1.0), [], []
    for own in (curve.p, curve.q):
        power = own.power * v ** (own.exponent - 2)
        inside, slope = own.z + own.i / v + power, ((own.exponent - 2) * power - own.i / v) / v
        outside = own.ramp_z + own.ramp_i / v if is_low else own.above
        kinks.append(slope + own.ramp_i / v**2 if is_low else -slope)
        jumps.append(inside - outside if is_low else outside - inside)
    is_jump = is_there & (np.hypot(*jumps) > 1e-9)
    return Edge(
        Phasor(*np.multiply(jumps, is_jump)), Phasor(*np.multiply(kinks, is_there & ~is_jump))
    )


def controls(wiring: Wiring) -> tuple[Device, Regulator, Switch]:
    tables = wiring.regulators, wiring.switches
    return (
        Device(*(np.r_[tables[0][key], tables[1][key]].astype(float) for key in Device._fields)),
        Regulator(*(wiring.regulators[key].astype(float) for key in Regulator._fields)),
        Switch(*(wiring.switches[key].astype(float) for key in Switch._fields)),
    )
