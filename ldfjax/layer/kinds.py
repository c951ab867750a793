"""What differs between a balanced and a three-phase feeder, for code that takes both."""

from typing import Any, get_args

from ldfjax.errors import InputError
from ldfjax.layer.options import Model
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.network import ThreePhaseFeeder


def model_for(feeder: object, model: Model | None) -> Model:
    """The model that `solve` would use."""
    if model not in (None, *get_args(Model)):
        raise InputError(f'model must be "linear" or "ac", not {model!r}.')
    if not isinstance(feeder, ThreePhaseFeeder):
        return model or "linear"
    if model not in (None, "ac"):
        raise InputError(
            f"A ThreePhaseFeeder has only the exact model, so leave out model={model!r} "
            f"(--model {model})."
        )
    return "ac"


def node_prices(solution: Any) -> tuple[Any, Any]:
    """The real and the reactive price at each node. A balanced feeder has one at each bus."""
    if isinstance(solution, ThreePhaseSolution):
        return solution.node_price_p, solution.node_price_q
    return solution.price_p, solution.price_q


def refuse_other_kind(caller: str, feeder: object, solution: object) -> None:
    """Raise if only one of a feeder and its solution has three phases."""
    if isinstance(feeder, ThreePhaseFeeder) != isinstance(solution, ThreePhaseSolution):
        raise InputError(
            f"{caller} got a {type(feeder).__name__} and a {type(solution).__name__}, which do not "
            "belong together. Pass the feeder that was solved, and what solve returned."
        )
