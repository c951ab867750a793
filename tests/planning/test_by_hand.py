from concurrent.futures import ThreadPoolExecutor

import highspy
import jax
import numpy as np
import pytest

from ldfjax import InputError, InputWarning, solve
from ldfjax.planning import cap_prices, master, size_generators, size_storage, upgrade_lines
from ldfjax.planning.operation import Study
from ldfjax.planning.starts import Starts
from tests.planning.towns import DEMANDS, town

approx = lambda value: pytest.approx(value, rel=2e-3, abs=1e-5)  # noqa: E731


def test_a_line_grows_while_its_mean_flow_price_exceeds_its_cost():
    # 50 × 3/8 < 22 < 50 × 4/8, so the line stops at the fourth highest demand, 2.25.
    plan = upgrade_lines(town(), 22.0)
    assert plan.added_capacity == approx([0, 1.25])
    assert plan.saving == approx(50 * (np.minimum(DEMANDS, 2.25).mean() - 1) - 22 * 1.25)
    assert plan.before.price_p == approx([20, 20, 70])
    assert plan.after.price_p == approx([20, 20, 20 + 50 * 3 / 8])
    assert plan.after.bill[2] == approx((DEMANDS * np.where(DEMANDS > 2.3, 70, 20)).mean())
    assert plan.shed_price == 7000


@pytest.mark.parametrize("limit", [{"upgrade_cost": 51.0}, {"upgrade_cost": np.inf}, {"budget": 0}])
def test_nothing_is_built_if_nothing_pays_or_may_be(limit):
    plan = upgrade_lines(town(), **{"upgrade_cost": 22.0} | limit)
    assert not plan.added_capacity.any()
    assert plan.saving == 0
    assert 0 <= plan.gap < 1e-4


def test_free_upgrades_end_all_congestion():
    assert upgrade_lines(town(), 0.0).objective == approx(20 * (DEMANDS.mean() + 0.5))


def test_batch_axes_and_their_weights_are_taken_in_a_row():
    plan = upgrade_lines(town(DEMANDS.reshape(2, 4)), 22.0, weights=[[1, 1, 1, 1], [0, 0, 0, 0]])
    assert plan.added_capacity == approx([0, 0.75])


def test_one_scenario_in_float32_gives_a_plan_in_float32():
    with jax.enable_x64(False):
        plan = upgrade_lines(town(2.0), 22.0)
    assert plan.added_capacity.dtype == np.float32
    assert plan.added_capacity == approx([0, 1])
    assert plan.lower_bound <= 2.5 * 20 + 22 <= plan.objective


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5])
def test_a_plan_on_a_flat_objective_is_within_its_tolerance(tolerance):
    # With no plant, the last MVA saves (500 − 20) / 8 = 60, and costs only 10 more than that.
    plan = upgrade_lines(town(p_max=[np.inf, 0]), 70.0, shed_price=500.0, tolerance=tolerance)
    least = 20 * (DEMANDS.mean() + 0.5) + 60 * 0.25 + 70 * 1.75
    assert plan.lower_bound <= least <= plan.objective <= least + tolerance * plan.investment


def test_overloads_are_priced_and_reported():
    # On that flat objective, a gap of 1e-4 of the investment fixes the capacity to 0.07%.
    plan = upgrade_lines(town(p_max=[np.inf, 0]), 70.0, shed_price=500.0, tolerance=1e-4)
    assert plan.added_capacity == approx([0, 1.75])
    assert plan.before.overloaded.tolist() == list(range(8))
    assert plan.after.overloaded.tolist() == [7]
    assert plan.after.shed == pytest.approx((3.0 - 1.0 - plan.added_capacity[1]) / 8, rel=1e-5)


def test_a_feeder_that_sheds_already_keeps_its_own_price():
    scenarios = town(p_max=[np.inf, 0]).with_load_shedding(500.0)
    plan = upgrade_lines(scenarios, 70.0, shed_price=100.0, tolerance=1e-4)
    assert plan.added_capacity == approx([0, 1.75])
    assert plan.after.overloaded.tolist() == [7]


def test_output_that_must_run_is_spilled_at_a_price_until_the_line_can_export_it():
    plan = upgrade_lines(town(p_min=[-np.inf, 4.0]), 22.0)
    assert plan.added_capacity == approx([0, 4 - 1.25 - 1])
    assert plan.before.overloaded.tolist() == list(range(7))
    assert not plan.failed


def test_a_scenario_that_fails_even_with_shedding_is_refused_unless_dropped():
    v_min = np.where(np.arange(8)[:, None] >= 4, 1.05, 0.9)  # nothing can raise bus 2 so high
    with pytest.raises(InputError, match=r"4 of 8 .* 4, 5, 6 and 7.* INFEASIBLE.* drop_failed"):
        upgrade_lines(town(v_min=v_min, q_max=0.0), 22.0)
    plan = upgrade_lines(town(v_min=v_min, q_max=0.0), 22.0, drop_failed=True)
    assert plan.failed == (4, 5, 6, 7)
    assert plan.added_capacity == approx([0, 0.75])
    with pytest.raises(InputError, match="8 of 8 scenarios cannot be solved"):
        upgrade_lines(town(v_min=1.05, q_max=0.0), 22.0, drop_failed=True)


@pytest.mark.parametrize(
    "plan",
    [
        lambda scenarios: size_generators(scenarios, [3], 22.0),
        lambda scenarios: cap_prices(scenarios, 22.0, 20.0),
        lambda scenarios: size_storage(scenarios.select(np.arange(8).reshape(2, 4)), [3], 2.0, 3.0),
    ],
)
def test_every_planner_refuses_it(plan):
    with pytest.raises(InputError, match=r"even with load shedding.* drop_failed=True"):
        plan(town(v_min=np.where(np.arange(8)[:, None] >= 4, 1.05, 0.9), q_max=0.0))


@pytest.mark.parametrize(
    ("changes", "rating"),
    [
        ({"shunt_q": [0, 0, -0.9], "q_max": [np.inf, 0], "q_min": [-np.inf, 0]}, np.hypot(3, 0.9)),
        ({"q_demand": DEMANDS[:, None] * [0, 0, 0.75], "q_max": [np.inf, 0]}, 3 * 1.25),
        (  # it must export 2.75 MW at most, and the 3 MVAr that come with its 4 MW
            {"p_min": [-np.inf, 4], "p_max": [np.inf, 4], "q_per_p": [0, 0.75]}
            | {"q_max": [np.inf, 0], "q_min": [-np.inf, 0]},
            np.hypot(2.75, 3),
        ),
    ],
)
def test_a_cheap_line_grows_to_carry_shunts_and_reactive_power_too(changes, rating):
    plan = upgrade_lines(town(**{"p_max": [np.inf, 0]} | changes), 1.0)
    assert plan.added_capacity == approx([0, rating - 1])
    assert plan.before.overloaded.size == 8 and not plan.after.overloaded.size


def test_a_solve_that_stalls_later_is_reported_and_leaves_both_bounds_valid(monkeypatch):
    operate = Study.operate

    def stalling(study, capacity, index):
        chunk, stalls = operate(study, capacity, index), (index == 7) & capacity.any()
        return chunk._replace(status=4 * stalls, cost=chunk.cost * ~stalls)

    monkeypatch.setattr(Study, "operate", stalling)
    with pytest.warns(InputWarning, match="stalled on scenarios 7"):
        plan = upgrade_lines(town(), 22.0)
    monkeypatch.undo()
    assert plan.lower_bound <= upgrade_lines(town(), 22.0).objective <= plan.objective


@pytest.mark.parametrize("ours_first", [False, True])
def test_the_users_own_highs_models_and_ours_leave_each_other_alone(ours_first):
    def theirs():
        program = highspy.Highs()
        program.silent()
        program.setOptionValue("threads", 2)
        program.minimize(program.addVariable(lb=3.0))
        assert program.getObjectiveValue() == 3

    def ours():
        assert 0 <= upgrade_lines(town(), 22.0).gap < 0.02

    with ThreadPoolExecutor(1) as fresh:  # HiGHS remembers each thread's first model
        for job in (ours, theirs) if ours_first else (theirs, ours):
            fresh.submit(job).result()


def test_a_failure_of_highs_is_reported_and_leaves_a_valid_bound(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda self: highspy.HighsStatus.kError)
    with pytest.warns(InputWarning, match="HiGHS ended .* 'Solve error'"):
        plan = upgrade_lines(town(), 22.0)
    assert plan.lower_bound == approx(20 * (DEMANDS.mean() + 0.5))  # with no congestion at all


def test_a_master_problem_that_grows_too_dear_ends_the_passes(monkeypatch):
    best = upgrade_lines(town(), 22.0)
    monkeypatch.setattr(master.Master, "exhausted", True)
    with pytest.warns(InputWarning, match="After 2 full passes the gap is still above"):
        plan = upgrade_lines(town(), 22.0, steps=5)
    assert -np.inf < plan.lower_bound < best.objective < plan.objective


def test_in_ac_a_line_must_carry_its_losses_too_and_the_bound_is_unproven():
    # With x = 0, P enters the lines at 1 pu for P − r P² to arrive. The village draws nothing.
    lossy = town(p_demand=DEMANDS[:, None] * [0, 0, 1], r=[0.0, 0.02], x=0.0, v_min=0.8)
    plan = upgrade_lines(lossy, 20.0, model="ac")
    sent = (1 - np.sqrt(1 - 4 * 0.02 * 2.25)) / (2 * 0.02)
    assert plan.added_capacity == approx([0, sent - 1])
    assert (plan.model, plan.bound_proven, "unproven" in repr(plan)) == ("ac", False, True)


def test_in_ac_a_rating_in_amperes_must_carry_the_current():
    # The current I loses r I², so I − r I² arrives. The rated line is behind that loss.
    lossy = town(p_demand=DEMANDS[:, None] * [0, 0, 1], r=[0.02, 0.0], x=0.0, v_min=0.8)
    plan = upgrade_lines(lossy.replace(rating_kinds="current"), 20.0, model="ac")
    assert plan.added_capacity == approx([0, (1 - np.sqrt(1 - 4 * 0.02 * 2.25)) / (2 * 0.02) - 1])


def test_a_generator_is_sited_where_prices_are_high():
    # At half availability, an MW in the town earns 10 + 25 × P(congested), and in the village 10.
    plan = size_generators(town(), [2, 3], 21.0, availability=0.5)
    assert plan.added_capacity == approx([0, 2 * 1.25])


def test_a_generator_that_profits_without_end_is_refused():
    exporting = town(p_min=[-np.inf, 0], r=0.0, x=0.0)
    with pytest.raises(InputError, match="no best plan"):
        size_generators(exporting, [2, 3], 5.0, availability=0.5)
    plan = size_generators(exporting, [2, 3], 5.0, availability=0.5, max_capacity=[40, 0])
    assert plan.added_capacity == approx([40, 0])


@pytest.mark.parametrize(
    ("measure", "cap", "least", "value"),
    [("spread", 20.0, 1.25, 50 * 3 / 8), ("bill", 38.0, 1.5, 20 + 50 * 5.75 / 17)],
)
def test_the_least_upgrade_that_meets_a_cap_is_found(measure, cap, least, value):
    plan = cap_prices(town(), 22.0, cap, measure=measure, steps=20)
    assert plan.met
    assert plan.added_capacity == pytest.approx([0, least], rel=0.01)
    assert plan.value == approx(value)


def test_a_cap_that_holds_already_costs_nothing():
    plan = cap_prices(town(), 22.0, 60.0)
    assert (plan.met, plan.investment, plan.value) == (True, 0, approx(50))


def test_a_cap_out_of_reach_is_said_to_be():
    with pytest.warns(InputWarning, match="bill down to 10. The nearest reach 20"):
        plan = cap_prices(town(), 22.0, 10.0, measure="bill", steps=5)
    assert not plan.met


def test_a_cap_is_met_without_the_upgrades_that_only_lower_costs():
    # A rating of 1.75 at the head lets the town's line carry 1.25. Beyond that the head binds, and
    # both customers pay the same. Ending all congestion would take 1.75 + 2 MVA.
    plan = cap_prices(town(flow_limit=[1.75, 1.0]), 22.0, 5.0, steps=20)
    assert plan.met
    assert plan.added_capacity == pytest.approx([0, 0.25], abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: upgrade_lines([town()], 1.0), "batched Feeder, not a list"),
        (lambda: upgrade_lines(town([]), 1.0), "no scenarios"),
        (lambda: upgrade_lines(town().replace(r=np.nan), 1.0), "Line 1-2 has r = nan"),
        (lambda: upgrade_lines(town(), [1.0, -2.0]), "upgrade_cost is -2 for line 2-3"),
        (lambda: upgrade_lines(town(), np.nan), "upgrade_cost is nan"),
        (lambda: upgrade_lines(town(), [1, 2, 3]), r"shape \(3,\), but needs 1 or 2"),
        (lambda: upgrade_lines(town(), "dear"), "upgrade_cost must be a number"),
        (lambda: upgrade_lines(town(), 1.0, weights=[1, 2]), r"weights has shape \(2,\)"),
        (lambda: upgrade_lines(town(), 1.0, weights=np.zeros(8)), "not all zero"),
        (lambda: upgrade_lines(town(), 1.0, budget=-1), "budget"),
        (lambda: upgrade_lines(town(), 1.0, shed_price=0), "price of shedding"),
        (lambda: upgrade_lines(town(), 1.0, steps=0), "steps must be"),
        (lambda: upgrade_lines(town(), 1.0, tolerance=-1), "tolerance"),
        (lambda: jax.jit(upgrade_lines)(town(), 1.0), "outside jit"),
        (lambda: size_generators(town(), [9], 1.0), "bus 9"),
        (lambda: size_generators(town(), [], 1.0), "no candidate"),
        (lambda: size_generators(town(), [3], 1.0, availability=DEMANDS), r"profile\[:, None\]"),
        (lambda: size_generators(town(), [3], 1.0, availability=-1), "cannot be negative"),
        (lambda: cap_prices(town(), 1.0, 5.0, measure="mean"), "'spread' or 'bill'"),
        (lambda: cap_prices(town(), 1.0, np.nan), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("room", [1 << 20, 500])
def test_each_scenario_starts_from_its_last_answer_if_there_is_room_for_it(room, monkeypatch):
    monkeypatch.setattr("ldfjax.planning.starts._MOST_BYTES", room)
    scenarios, starts, index = town(), Starts(len(DEMANDS)), np.arange(len(DEMANDS))[::-1]

    def iterations(start):
        solution = solve(scenarios.select(index), start=start)
        return solution.iterations, solution

    first, second = (starts.solve(iterations, index=index, afresh=False) for _ in range(2))
    assert (second[-2:] < first[-2:]).all()
    assert (second[0] == first[0]) == (room == 500)
