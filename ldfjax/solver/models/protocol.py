"""What the method asks of a model. A model is a package, since Numba can take one as an argument.

`u` is a bus's node unknowns, `w` its branch's, and `above` its parent's node unknowns.
"""

from collections.abc import Hashable
from typing import Any, Protocol

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kkt.blocks import Block, Pivot, RatingBlock, Step
from ldfjax.solver.problem import Circuit, Farkas, Sides, Terms
from ldfjax.solver.triples import Triple


class Model(Hashable, Protocol):
    NAME: str

    IS_CONVEX: bool
    """Every stationary point is a global minimum, so no curvature is checked or left out."""
    IS_AFFINE: bool
    """A whole step leaves no residual. Primal and dual steps may differ, and prices may diverge."""
    HAS_PRESOLVE: bool
    """A subtree without offers has fixed flows, and so can be removed."""
    HAS_LOSSES: bool
    """A branch's two ends differ, demand may follow the voltage, and the voltage can collapse."""

    # The classes of its records, which `placeholders` stand for

    @property
    def Parameters(self) -> Any: ...
    @property
    def Jacobian(self) -> Any: ...
    @property
    def Transfer(self) -> Any: ...

    # The equations

    def parameters(self, circuit: Circuit, /) -> Any:
        """Keep what the equations need."""

    def lagrangian(self, parameters: Any, u: Triple, w: Triple, above: Triple, /) -> Real:
        """The equations times their multipliers."""

    def equations(self, parameters: Any, u: Triple, w: Triple, above: Triple, /) -> Terms:
        """The gradient of that."""

    def demand(self, parameters: Any, u: Triple, /) -> Triple:
        """The part of the bus's demand that follows its voltage, and its cost's slope by `v`."""

    def linearise(
        self, parameters: Any, u: Triple, w: Triple, above: Triple, min_curvature: Real, /
    ) -> Any:
        """The Lagrangian's Hessian, as a `Jacobian` of `equations`."""

    def multiply(self, parameters: Any, at: Any, u: Triple, w: Triple, above: Triple, /) -> Terms:
        """That Jacobian times a step."""

    def rating_slope(self, parameters: Any, /) -> Real:
        """As in `Circuit`, or zero if ratings do not follow the voltage."""

    def concavity(self, parameters: Any, u: Triple, w: Triple, /) -> Real:
        """Positive where the Lagrangian is not convex at these multipliers."""

    def farkas(self, parameters: Any, v: Sides, u: Triple, w: Triple, above: Triple, /) -> Farkas:
        """The constant of a plane under the Lagrangian, within the bounds `v`."""

    def stability(
        self, parameters: Any, u: Triple, w: Triple, above: Triple, below: Triple, /
    ) -> tuple[Real, Triple]:
        """A margin that is positive short of voltage collapse, and the parent's term of `below`."""

    def flow_and_losses(self, parameters: Any, w: Triple, above: Triple, /) -> tuple[Any, Any]:
        """Two pairs of real and reactive power: what enters the impedance, and what it loses."""

    # The elimination

    def at_root(self, y: Block, at: Any, /) -> Block:
        """Complete the block of a bus that has no branch."""

    def eliminate(
        self, y: Block, at: Any, rating: RatingBlock, min_curvature: Real, /
    ) -> tuple[Any, Pivot, Block, Real]:
        """Factorise a branch: its `Transfer`, its pivot, its parent's term, and its inertia."""

    def forward(
        self, transfer: Any, pivot: Pivot, at: Any, rating: RatingBlock, rhs: Step, /
    ) -> tuple[Step, Triple]:
        """Forward substitution: the right-hand side to keep, and what to add to the parent's."""

    def back(
        self, pivot: Pivot, at: Any, rating: RatingBlock, kept: Step, above: Triple, /
    ) -> Step:
        """Back substitution, given what `forward` kept and the parent's node unknowns."""
