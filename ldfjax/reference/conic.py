"""A parametrised conic program: Clarabel solves it, and a sparse LU differentiates it.

cvxpylayers maps the parameters to the data of: minimise ½ xᵀPx + cᵀx with Ax + s = b and s in a
cone. With y the multipliers, and D the Jacobian of the projection on the dual cone at y − s, the
adjoint (u, v) of the KKT conditions satisfies

    P u + Aᵀ v = the weights on x,    D A u + (D − I) v = D (the weights on y).

The layers of cvxpylayers solve this by an iteration, which can stop far from the answer in silence.
"""

import importlib
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from ldfjax.errors import InputError
from ldfjax.solver.status import Status

Arrays = Mapping[str, Any]
Vector = NDArray[np.float64]

# Aim for 1e-11, and accept a stall beyond 1e-7, which Clarabel then calls "almost solved".
_TOLERANCES = {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11),
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-7),
}
_STEPS = (0.99, 0.9, 0.7)  # shorter ones get through most problems on which the usual ones stall
_STATUSES = {
    "Solved": Status.OK,
    "AlmostSolved": Status.OK,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
}

_SINGULAR = 1e-7  # a singular value below this counts as zero
_REFINEMENTS = 8
_MOST_RESIDUAL = 1e-5  # as a share of the weights


class Result(NamedTuple):
    status: Status
    iterations: int
    P: Any
    A: Any
    x: Vector
    y: Vector
    s: Vector


class ConicProgram:
    """A CVXPY problem of vector parameters, whose `outputs` are variables or dual variables."""

    def __init__(self, problem: cp.Problem, outputs: Mapping[str, cp.Variable]) -> None:
        parse_args = _optional("cvxpylayers.utils.parse_args").parse_args
        self.empty = {name: np.zeros(0) for name, output in outputs.items() if not output.size}
        outputs = {name: output for name, output in outputs.items() if output.size}
        parameters = [parameter for parameter in problem.parameters() if parameter.size]
        variables = list(outputs.values())
        ours = SimpleNamespace(supports_quad_obj=True)
        self.maps: Any = parse_args(problem, variables, parameters, "CLARABEL", custom_solver=ours)
        order = np.argsort(self.maps.user_order_to_col_order)
        self.sizes = {parameters[at].name(): parameters[at].size for at in order}
        self.outputs = dict(zip(outputs, self.maps.var_recover, strict=True))

    def solve(self, parameters: Arrays) -> Result:
        stack = np.concatenate([*(parameters[name] for name in self.sizes), [1.0]])
        stack = np.nan_to_num(stack, posinf=0.0, neginf=0.0)  # the problem leaves such limits out
        c, both = (self.maps.q @ stack)[:-1], _matrix(self.maps.reduced_A, stack)
        A, b = -both[:, :-1], both[:, [-1]].toarray().ravel()
        is_linear = self.maps.reduced_P.reduced_mat is None
        P = sparse.csc_array((len(c),) * 2) if is_linear else _matrix(self.maps.reduced_P, stack)
        data = sparse.triu(P, format="csc"), c, A, b, dims_to_solver_cones(self.maps.cone_dims)
        settings = clarabel.DefaultSettings()
        for step in _STEPS:
            for name, value in (
                _TOLERANCES | {"max_step_fraction": step, "verbose": False}
            ).items():
                setattr(settings, name, value)
            found = clarabel.DefaultSolver(*data, settings).solve()
            if str(found.status) in _STATUSES:
                break
        status = _STATUSES.get(str(found.status), Status.NOT_CONVERGED)
        return Result(status, found.iterations, P, A, *map(np.array, (found.x, found.z, found.s)))

    def read(self, result: Result) -> Arrays:
        """The value of each output."""
        return self.empty | {
            name: result.x[at.primal] if at.source == "primal" else result.y[at.dual]
            for name, at in self.outputs.items()
        }

    def pull_back(self, result: Result, weights: Arrays) -> Arrays:
        """The gradient of the weighted outputs by each parameter."""
        _, _, P, A, x, y, s = result
        on = result._replace(x=np.zeros_like(x), y=np.zeros_like(y))
        for name, view in self.read(on).items():
            view += np.asarray(weights[name])
        D = _projection_jacobian(y - s, self.maps.cone_dims)
        kkt = sparse.block_array([[P, A.T], [D @ A, D - sparse.eye_array(len(y))]], format="csr")
        u, v = np.split(_solve(kkt, np.append(on.x, D @ on.y), np.append(0 * x, y)), [len(x)])

        rows, columns = _entries(self.maps.reduced_A)
        by_entry = y[rows] * np.append(u, 0)[columns] + v[rows] * np.append(x, 1)[columns]
        gradient = by_entry @ self.maps.reduced_A.reduced_mat - np.append(u, 0) @ self.maps.q
        if self.maps.reduced_P.reduced_mat is not None:
            rows, columns = _entries(self.maps.reduced_P)
            gradient -= (u[rows] * x[columns]) @ self.maps.reduced_P.reduced_mat
        parts = np.split(gradient, np.cumsum(list(self.sizes.values())))
        return dict(zip(self.sizes, parts[:-1], strict=True))


def _solve(matrix: Any, right: Vector, preferred: Vector) -> Vector:
    """Of the solutions of a system that may be singular, the nearest to a multiple of `preferred`.

    That is the adjoint of the cost, whose gradient then is a subgradient at a kink too.
    """
    size = len(right)
    shift = _SINGULAR * sparse.eye_array(size)
    factors = splu(sparse.block_array([[shift, matrix], [matrix.T, -shift]], format="csc"))
    rights = np.column_stack([right, matrix @ preferred])
    least = np.zeros_like(rights)
    for _ in range(_REFINEMENTS):
        least += factors.solve(np.vstack([rights - matrix @ least, 0 * rights]))[size:]
    own, known = least.T
    solution = own + (own @ known) / (known @ known or 1.0) * (preferred - known)
    if not abs(matrix @ solution - right).max() <= _MOST_RESIDUAL * abs(right).max():
        raise _refusal("an output that it depends on is not unique, or is at a jump")
    return solution


def _projection_jacobian(w: Vector, dims: Any) -> Any:
    """The Jacobian at w of the projection on the dual cone."""
    if dims.psd or dims.p3d or getattr(dims, "pnd", None):
        raise _refusal("your constraints need a semidefinite or a power cone")
    sizes = [dims.zero, dims.nonneg, *dims.soc, *[3] * dims.exp]
    free, bounds, *others = np.split(w, np.cumsum(sizes)[:-1])
    blocks = [sparse.eye_array(len(free)), sparse.diags_array(1.0 * (bounds > 0))]
    cones, kernels = _optional("diffcp.cones"), _optional("diffcp._diffcp")
    for number, part in enumerate(others):
        kind = [(cones.SOC, len(part))] if number < len(dims.soc) else [(cones.EXP, 1)]
        blocks.append(kernels.dprojection_dense(part, cones.parse_cone_dict_cpp(kind), True))
    return sparse.csr_array(sparse.block_diag(blocks))


def _matrix(tensor: Any, stack: Vector) -> Any:
    """A matrix that is affine in the parameters, at their values."""
    rows, starts, shape = tensor.problem_data_index
    return sparse.csc_array((tensor.reduced_mat @ stack, rows, starts), shape=shape, copy=True)


def _entries(tensor: Any) -> tuple[Any, Any]:
    rows, starts, shape = tensor.problem_data_index
    return rows, np.repeat(np.arange(shape[1]), np.diff(starts))


def _optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            'backend="cvxpylayers" needs cvxpylayers and diffcp. ldfjax does not install them on '
            "Windows or on Linux for Arm, where diffcp has no wheel. With a C++ compiler, `pip "
            "install cvxpylayers` builds it. The default back end needs neither.",
            name=error.name,
        ) from error


def _refusal(reason: str) -> InputError:
    return InputError(
        f'backend="cvxpylayers" has no gradient to trust here: {reason}. Small quadratic costs '
        "make the dispatch unique; the default back end differentiates anywhere."
    )
