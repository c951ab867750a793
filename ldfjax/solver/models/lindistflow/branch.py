"""A branch passes on all that it takes, and the squared voltage falls by `drop·f`."""

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.models.lindistflow.elimination import Jacobian
from ldfjax.solver.problem import Circuit, Farkas, Sides, Terms
from ldfjax.solver.triples import Triple, nothing

Parameters = Jacobian  # the equations are their own linearisation


def parameters(circuit: Circuit) -> Parameters:
    return Parameters(circuit.drop_p, circuit.drop_q)


def lagrangian(line: Parameters, u: Triple, w: Triple, above: Triple) -> Real:
    voltage = u.v - above.v + line.drop_p * w.p + line.drop_q * w.q
    return w.p * (above.p - u.p) + w.q * (above.q - u.q) + w.v * voltage


def equations(line: Parameters, u: Triple, w: Triple, above: Triple) -> Terms:
    rise = Triple(line.drop_p * w.v, line.drop_q * w.v, -line.drop_p * w.p - line.drop_q * w.q)
    return Terms(w, w, rise)


def demand(line: Parameters, u: Triple) -> Triple:
    return nothing(u.v)


def linearise(line: Parameters, u: Triple, w: Triple, above: Triple, _: Real) -> Jacobian:
    return line


def multiply(line: Parameters, at: Jacobian, u: Triple, w: Triple, above: Triple) -> Terms:
    return equations(at, u, w, above)


def rating_slope(line: Parameters) -> Real:
    return zeros_like(line.drop_p)


def concavity(line: Parameters, u: Triple, w: Triple) -> Real:
    return zeros_like(u.p)


def farkas(line: Parameters, v: Sides, u: Triple, w: Triple, above: Triple) -> Farkas:
    return Farkas(zeros_like(u.p), zeros_like(u.p))


def stability(
    line: Parameters, u: Triple, w: Triple, above: Triple, below: Triple
) -> tuple[Real, Triple]:
    return zeros_like(u.v) + 1.0, below


def flow_and_losses(
    line: Parameters, w: Triple, above: Triple
) -> tuple[tuple[Real, Real], tuple[Real, Real]]:
    return (w.p, w.q), (zeros_like(w.p), zeros_like(w.q))
