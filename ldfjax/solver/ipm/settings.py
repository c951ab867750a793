"""The tolerances and step rules of the interior-point method. A constraint keeps its own.

They apply to the scaled problem, where a period's demand and a typical cost are about 1. The
reliability campaign vouches for these values together: run it after changing one.
"""

from ldfjax.solver.problem import FAR

# The start

FIRST_PRICE = 0.7
"""The price of real power at every bus: a little under the typical cost."""
DEAR = 20.0
"""A cost over this is a penalty, which is seldom paid."""
FIRST_GAP = 30.0
"""The duality gap of each period."""
WARM_GAP = 1e-4
"""The same, from a warm start."""
GAP_PER_RESIDUAL, WIDEST_WARM_GAP, WIDENING_STEPS = 0.1, 0.1, 2.0
"""A warm start that the bounds hold back gets a wider gap: the first times its residual, up to the
second, in as many steps as the third."""
WARM_STEPS = 25.0
"""A warm start that has led to no optimum in this many steps is dropped for a cold one."""

# Termination

GAP = 1e-9
"""The final duality gap, as a share of the turnover: the money that changes hands."""
HORIZON_DEGREE = 1000.0
"""A period with batteries counts at least this many bounds, so that a tie is broken as sharply on
a small feeder as on a large one."""
LEAST_TURNOVER, MOST_TURNOVER = 1e-4, 1e4
"""The range that counts. The cap keeps one vast trade from blurring every other price."""
NO_TURNOVER = 1e-7
"""A horizon with less counts as an ordinary one. At a smaller gap, a battery that is just at its
final energy would look as if it were at a kink, and the jump in the price would get a slope."""
FEASIBILITY = 1e-9
"""The largest residual of an answer, as a share of the largest output or price."""
MULTIPLIER_ROUNDING = 1e-12
"""The two multipliers of a fixed output can be huge, and then cancel only to this share. So do a
huge cost and the multiplier that keeps its offer idle."""
CENTRALITY = 1e-8
"""The distance from the central path at which derivatives are trusted."""
CENTRING_STEPS = 12
"""The most steps to spend on centring an answer that is already optimal."""
LATE_GAP = 10.0
"""An iterate is late once its gap is within this factor of the final one."""
SMOOTHED_DUAL_RESIDUAL = 0.1
"""What a smoothed solve may leave, as a share of its barrier parameter."""
SMOOTHED_GAIN = 1e-5
"""It goes on while a step lowers the cost by more than this share of that parameter."""

# Certificates

SUSPECT_PRICE = 30.0
"""Multipliers diverge when nothing is feasible, so smaller ones need no certificate tried."""
INFINITY_IN_PROOFS = 1e5
"""An infinite bound counts as this many times the demand, or the largest output so far."""
VAST = 0.01 * FAR
"""An output, flow or voltage that only an infinite bound could stop."""
RAY_RESIDUAL = 1e-6
"""A vast dispatch is a ray if it meets the constraints to this share of its size."""
RAY_PROFIT, RAY_ERROR_PRICE = 1e-7, 1e3
"""It is a proof if it gains this share of its size, after paying this price for its residual."""

# Step rules

FIRST_CENTRING, LATE_CENTRING, LEAST_CENTRING = 0.01, 0.02, 2e-5
"""No step aims at under a share of the gap: the second times the root of the gap, kept between the
other two. So the last steps are the longest. Each slack and multiplier keeps that share too."""
SHORT_STEP = 0.05
"""After a step as short as this, the affine step's second-order term is not trusted."""
TRUSTED_STEP, TRUSTED_WARM_STEP = 0.4, 0.7
"""It counts in full once the affine step can go this far: from a cold start, and a warm one."""
SUNK = 4.0
"""Nor is it trusted while some complementarity is this many times under its final value."""
BLOCKED_MARGIN, BLOCKED_OWN_MARGIN, BLOCKED_WARM_MARGIN = 0.1, 0.3, 0.2
"""How much more it keeps, if the step is blocked at once: with one length, with one each, and with
one each from a warm start."""
OWN_STEPS = 2.0
"""Each bound has its own step length for this many iterations, times ln(bounds)."""
VOLTAGE_SPAN = 1.0
"""To the proximal term, a large change in a free substation's squared voltage."""
DRIFT = 0.01
"""The proximal term lets an output move by its span plus this share of itself."""

# Recoveries: see `step_policy`

STALLED_STEP, STALLED_PRODUCT, STALLED_BOUNDS = 0.1, 3e-4, 1000.0
"""A stall: a step under the first, whose product with the next is under the second. The more bounds
beyond the third, the shorter are the steps of a healthy solve."""
TINY_STEP = 0.01
"""In that product, the earlier step counts as at least this."""
RETREAT = 1000.0
"""The factor by which a stalled solve raises its gap."""
PRESS_ON_FROM, PRESS_ON_TO = 60.0, 100.0
"""The iterations in which it may not."""
UNJAM_FROM, UNJAM_TO = 40.0, 60.0
"""The iterations in which a solve that is not yet late goes back to a step length each."""
LINGERING_STEPS, PRIMAL_REGULARISATION = 24.0, 1e13
"""After this many late iterates, the proximal term grows by this factor."""

# Restarts: see `restarts`

DIVERGED = 1e12
"""With losses, a price beyond this that has proved nothing will not come back."""
RESTART_AFTER = 100.0
"""Such a solve starts again, once, with cautious steps. So does one that has taken this many."""
CAUTIOUS_CENTRING = 0.3
"""Those aim at no less than this share of the gap."""
DUAL_REGULARISATION = 0.1
"""They change a price by about the largest price over this, at most."""
RESTORATION_RESPONSE = 1e-3
"""If that fails too, each bus gets this much power per unit of price, at half its square's cost."""
RESTORATION_STEPS, SHORTFALL = 150.0, 100.0
"""Restoration has as many steps as the first. If it costs the second times its gap, it failed."""
PERTURBATION, PERTURBED_GAP, PERTURBED_STEPS = 1.0, 1e-5, 60.0
"""A search for another minimum adds the first times a period's gap to the reactive costs, until the
gap is under the second. It has as many steps as the third."""
ESCAPES = 4.0
"""The most such searches, where each ends at a saddle point."""
CHEAPER = 1e-7
"""A later minimum must be cheaper by this share of the turnover to replace an earlier one."""

# Negative curvature

NEAR_OPTIMUM, FULL_STEP = 1e-5, 0.95
"""A step uses negative curvature too if it starts from a late iterate with a primal residual under
the first, and the step before was as long as the second."""

# Derivatives

REFINEMENT_PASSES = 3
"""The solves of a derivative's linear system, each for what the last one missed."""
STEEP = 100.0
"""A derivative this many times its right-hand side may be the slope of a jump. A bound binds if its
multiplier is this many times its slack, and is loose if it is the other way round."""
FILTER_ROUNDS = 2
"""How often such a right-hand side is filtered, before the answer is filtered once."""
SLIGHT_DUAL = 1e-4
"""A rating's multiplier under this is the barrier's doing, even where the rating is just met."""
SLIGHT_CURVATURE, SLIGHT_LOSSES = 1e-8, 5e-9
"""So is a curvature of losses under the first. Losses under the second are the loosening's."""
TANGENT, MOST_TANGENT = 3e-8, 1e-4
"""One part of a flow is zero if its square is under the first times that of the whole flow, or a
few slacks of a rating, but never over the second times it."""
VAST_DUAL = 300.0
"""A rating's multiplier over this may be one that only the loosening keeps finite."""
RIGID_CURVATURE = 1e6
"""A rating with this much curvature holds its flow in every direction."""
PINNED = 2e-7
"""Bounds closer than this, relative to their size, are one fixed value."""
