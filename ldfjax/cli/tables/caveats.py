"""What a reader must know beside an answer: shed load, or an optimum that is only local."""

from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.network import Feeder


def shedding(feeder: Feeder, shed: Any, demand: Any, *, average: bool) -> None:
    """`shed` has a real and a reactive row, and a column for each generator."""
    if not feeder.is_shedding.any():
        return
    used = shed.sum(axis=0) > 1e-6 * abs(demand)
    amount = f"{shed[0].sum():.3f} MW and {shed[1].sum():.3f} MVAr{' on average' * average}"
    where = console.buses(feeder.gen_bus, used)
    text = f"Load is shed: {amount}, at {where}." if used.any() else "No load is shed."
    console.say(text, style="yellow")


def optimality(is_global: Any) -> None:
    """Say whether AC optima are proven global."""
    count, proven = np.size(is_global), np.count_nonzero(is_global)
    if proven == count:
        console.say(f"{'Each' if count > 1 else 'The'} optimum is proven global.")
        return
    lead = "The optimum is not proven global" if count == 1 else "No optimum is proven global"
    if proven:
        lead = f"The optimum is proven global in {proven:,} of {count:,} scenarios, not in the rest"
    console.say(f"{lead}:\nit meets every limit, but a cheaper dispatch may exist.", style="yellow")
