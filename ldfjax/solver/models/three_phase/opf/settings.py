"""The tolerances and step rules of the three-phase interior-point method.

Each is a share of the scenario's own scales: the power that is traded, and the money that it costs.
The campaign vouches for these values together: run its three-phase part after changing one.
"""

# The start

FIRST_GAP, WARM_GAP = 4.0, 1e-4
"""The duality gap of a cold start, and of a warm one."""
FIRST_SLACK = 0.15
"""The least room that a cold start pretends to have at a limit, as a share of the limit's scale."""
VOLTAGE_SCALE = 0.1
"""That scale for a voltage, in pu."""

# Termination

GAP = 1e-13
"""The final duality gap."""
LEAST_TURNOVER = 1e-2
"""The money that counts if all is free, as a share of the power at a typical cost."""
FEASIBILITY, CENTRALITY, SMOOTHED_CENTRALITY = 1e-10, 0.2, 1e-7
"""The largest residual of an answer, and how far it may be from the central path."""
LINGERING_STEPS, LENIENCE = 3.0, 100.0
"""After this many steps at the final gap, the residuals may be this many times as large."""
ROUNDING = 1e-4
"""A node's residuals count against the power plus this share of what its admittances sum up."""

# Steps

TO_BOUNDARY = 0.995
"""The share of the way to the nearest bound that a step may go."""
PRIMAL_REGULARISATION, DUAL_REGULARISATION = 1e-6, 1e-12
"""Proximal terms on the outputs and the limits' multipliers, which make pivoting needless."""
NOISY_GAP, DAMPING, MOST_DAMPING = 1e-6, 10.0, 100.0
"""Under this gap, trouble raises both by the second factor, up to the third."""
FIRST_CONVEXIFICATION, CONVEXIFICATION_PER_GAP, LEAST_CONVEXIFICATION = 5e-2, 1e3, 1e-5
"""The curvature that a wrong inertia adds: the second times the gap, between the other two."""
MORE_CONVEX, LESS_CONVEX, DROPPED, MOST_CONVEXIFICATION = 5.0, 0.5, 0.06, 1e8
"""Its factors after a failure and a success, the share of the first value under which it is
dropped, and where the attempt is given up."""
GAP_PER_RESIDUAL, WAITING = 1.5, 0.9
"""A convexified step aims at the first times the dual residual, or at this share of the gap."""
WIDEST_KINK, KINK_PER_GAP, NARROWING, KINK = 3e-3, 0.1, 0.03, 1e-8
"""A load's kink is rounded over this many pu at first. That follows the gap, or at the final gap
shrinks by the third with each step, down to the last."""

# Attempts

WARM_STEPS, COLD_STEPS, CAUTIOUS_STEPS = 20.0, 80.0, 200.0
"""How many steps each may take. Restoration has as many as a cold one."""
DIVERGED, CAUTIOUS_DIVERGED = 1e5, 1e9
"""A hard limit whose multiplier is worth this much more than the power may be impossible."""
RESTORATION_GAP, RESTORATION_FEASIBILITY, SHORTFALL = 1e-2, 1e-7, 10.0
"""Restoration ends at a gap of the first times its violations, with residuals under the second. If
the violations are still the third times the gap, the scenario is locally infeasible."""
HUNTING, HUNTING_WIDTH, EDGE_ROOM = 4.0, 1e-5, 1e-8
"""A leg hunts if it crosses a jump this often, once the kinks are as narrow as the second. It is
then held this many pu from the edge."""
CAUTIOUS_CENTRING = 0.3
"""A cautious step aims at no less than this share of the gap."""

# Derivatives

CLEAR = 1e4
"""A limit is loose if its slack is this many times its multiplier, and met if it is the reverse."""
DERIVATIVE_PRIMAL, DERIVATIVE_DUAL = 1e-8, 1e-10
"""The proximal terms of a derivative. A slope of about their inverse or more counts as a jump."""
REFINEMENTS = 4
"""The solves of a derivative's linear system, before one more measures its jumps."""
JUMP = 1e-7
"""If they leave this share of the right-hand side, it is taken out and they are done again."""
