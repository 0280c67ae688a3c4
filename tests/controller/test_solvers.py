"""Both solvers, held against HiGHS on the whole matrix."""

from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from pb_controller.model.density import Density
from pb_controller.model.far import field as far_field
from pb_controller.model.field import Field
from pb_controller.model.radio import link_law
from pb_controller.solvers import simplex
from pb_controller.solvers.large import iterate, sketch
from pb_controller.solvers.large import solve as large_solve
from pb_controller.solvers.problem import ESSENTIAL_W, Problem
from pb_controller.solvers.solve import solve
from support.scatter import exact_gains, scatter

LINK_LAW = link_law(2.4e9, 2.7, 24)
DENSITY_LAW = Density().law(6)
SMALL = (40, 12)
LARGE = (720, 216)
LAYOUTS = ["uniform", "clustered", "stacked"]
TWISTS = ["soft", "budget", "exposure", "dead", "fixed", "learned", "costs"]
ROUNDING = 1e-9


@dataclass
class Case:
    """A problem, and the same in plain matrices."""

    problem: Problem
    gains: np.ndarray
    limit_rows: np.ndarray
    allowance: np.ndarray

    def objective_w(self, power_w):
        """Without the part of each need that is beyond reach, which would drown any error."""
        missed_w = np.maximum(self.reachable_w - self.gains @ power_w, 0.0)
        return self.problem.cost_per_w @ power_w + self.price @ missed_w

    @property
    def reachable_w(self):
        return np.minimum(self.problem.need_w, self.gains @ self.problem.upper_w)

    @property
    def price(self):
        return self.problem.worth_w / np.where(self.problem.need_w > 0, self.problem.need_w, np.inf)

    def optimum_w(self, at_any_price=False):
        """`at_any_price`: essential needs must be met, whatever they are nominally worth."""
        needy, problem = self.reachable_w > 0, self.problem
        need_w = self.reachable_w[needy]
        may_miss = 1.0 - at_any_price * (problem.worth_w[needy] >= ESSENTIAL_W)
        if (need_w >= (self.gains @ problem.upper_w)[needy])[may_miss == 0].any():
            # The only feasible point, which HiGHS cannot confirm.
            return problem.cost_per_w @ problem.upper_w
        rows = np.vstack(
            [-self.gains[needy] / need_w[:, None], self.limit_rows / self.allowance[:, None]]
        )
        result = linprog(
            np.r_[problem.cost_per_w, self.price[needy] * need_w],
            sparse.hstack([rows * 1e3, -1e3 * sparse.eye(len(rows), len(need_w))]),
            1e3 * np.r_[-np.ones(len(need_w)), np.ones(len(self.allowance))],
            bounds=np.c_[np.r_[problem.lower_w, 0 * may_miss], np.r_[problem.upper_w, may_miss]],
            options={"presolve": False},
        )
        assert result.success
        return result.fun

    def assert_safe(self, power_w):
        assert (self.problem.lower_w <= power_w).all() and (power_w <= self.problem.upper_w).all()
        assert (self.limit_rows @ power_w <= self.allowance * (1 + ROUNDING)).all()
        if not len(self.allowance):
            essential = self.problem.worth_w >= ESSENTIAL_W
            assert (self.gains @ power_w >= self.reachable_w * (1 - 1e-6))[essential].all()


def make_case(size, layout, feasible, twists=(), seed=0):
    rng = np.random.default_rng(seed)
    devices, beacons = size
    devices_m, beacons_m = scatter(layout, devices, beacons, seed)
    links = Field.between(devices_m, beacons_m, LINK_LAW)
    gains = exact_gains(devices_m, beacons_m, LINK_LAW)
    if "learned" in twists:
        near_gain = links.near_gain * rng.lognormal(0, 0.7, links.near_gain.shape)
        far_factor = rng.lognormal(0, 0.3, devices)
        links, gains = links.with_gains(near_gain, far_factor), gains * far_factor[:, None]
        np.put_along_axis(gains, links.near_source, near_gain, axis=1)

    lower_w, upper_w = np.zeros(beacons), np.full(beacons, 4.0)
    if "dead" in twists:
        upper_w[rng.random(beacons) < 0.25] = 0.0
    if "fixed" in twists:
        lower_w[::7] = upper_w[::7] = 0.05
    reach_w = gains @ upper_w
    need_w = np.minimum(rng.uniform(0, np.median(reach_w), devices), 0.9 * reach_w)
    need_w *= rng.random(devices) < 0.6
    if not feasible:
        need_w[:3] = reach_w[:3] * [1.0, 1.5, 20.0]
    worth_w = ESSENTIAL_W * rng.choice([1.0, 3.0], devices)
    if "soft" in twists:
        worth_w = rng.choice([4.0, 40.0, 1200.0], devices)
    cost = rng.uniform(1, 10, beacons) if "costs" in twists else None
    problem = Problem(links, need_w, worth_w, lower_w, upper_w, cost=cost)

    limit_rows, allowance = np.zeros((0, beacons)), np.zeros(0)
    if "exposure" in twists:
        people_m = devices_m[-devices // 10 :] + np.array([0.5, 0.0, 0.0])
        limit_rows = exact_gains(people_m, beacons_m, DENSITY_LAW)
        allowance = limit_rows @ (lower_w + (0.95 if feasible else 0.3) * (upper_w - lower_w))
        exposure = Field.between(people_m, beacons_m, DENSITY_LAW)
        problem = replace(problem, exposure=exposure, allowance_w_m2=allowance)
    if "budget" in twists:
        problem = replace(problem, budget_w=(0.92 if feasible else 0.2) * upper_w.sum())
        limit_rows = np.vstack([limit_rows, np.ones(beacons)])
        allowance = np.r_[allowance, problem.budget_w]
    return Case(problem, gains, limit_rows, allowance)


class Deadline:
    def __init__(self, answers=np.inf):
        self.answers, self.asked = answers, 0

    def __call__(self):
        self.asked += 1
        return self.asked <= self.answers


def assert_near_the_optimum(case, solution):
    case.assert_safe(solution.power_w)
    objective_w = case.objective_w(solution.power_w)
    optimum_w = case.optimum_w(at_any_price=not len(case.allowance))
    assert objective_w <= 1.005 * optimum_w
    assert solution.gap <= 0.01
    assert objective_w * (1 - solution.gap) <= optimum_w * (1 + 1e-4)


twists = st.sets(st.sampled_from(TWISTS))
seeds = st.integers(0, 9999)


@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=12)
@given(twists=twists, seed=seeds)
def test_the_exact_solver_finds_the_optimum(layout, feasible, twists, seed):
    case = make_case(SMALL, layout, feasible, twists, seed)
    other = solve(make_case(SMALL, layout, not feasible, twists, seed + 1).problem)
    optimum_w = case.optimum_w()
    with patch.multiple(simplex, _SHORTLIST_ABOVE_ENTRIES=0, _SHORTLIST_ROWS=20):
        by_shortlist = solve(case.problem)
    for solution in (solve(case.problem), solve(case.problem, other.warm_start), by_shortlist):
        assert solution.gap == 0
        assert case.objective_w(solution.power_w) == pytest.approx(optimum_w, rel=1e-5, abs=1e-3)
        assert (case.limit_rows @ solution.power_w <= case.allowance * (1 + ROUNDING)).all()


@pytest.mark.parametrize("feasible", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=4)
@given(twists=twists, seed=seeds, meshed=st.booleans())
@pytest.mark.slow
def test_the_large_solver_is_near_the_optimum(layout, feasible, twists, seed, meshed):
    with patch.object(far_field, "MAX_DIRECT_PAIRS", 0 if meshed else np.inf):
        case = make_case(LARGE, layout, feasible, twists, seed)
    assert case.problem.links.far is not None
    assert_near_the_optimum(case, solve(case.problem))


@pytest.mark.parametrize(
    ("layout", "twists", "seed"),
    [("clustered", ["fixed", "budget"], 0), ("stacked", ["fixed", "exposure"], 170)],
)
@patch.object(sketch, "_MOST_DENSE_ENTRIES", 0)
def test_gains_far_from_the_law_do_not_stall_the_large_solver(layout, twists, seed):
    case = make_case(LARGE, layout, True, ["learned", *twists], seed)
    assert_near_the_optimum(case, solve(case.problem))


@pytest.mark.parametrize("size", [(30, 300), (400, 210)])
def test_many_beacons_with_every_link_kept(size):
    case = make_case(size, "uniform", True, {"dead", "budget"})
    assert case.problem.links.far is None
    assert_near_the_optimum(case, solve(case.problem))


@pytest.mark.parametrize("twists", [(), ("soft", "dead"), ("exposure", "budget", "fixed")])
@pytest.mark.parametrize("answers", [0, 1, 5])
@patch.object(sketch, "_MOST_DENSE_ENTRIES", 0)
def test_at_the_deadline_the_answer_is_safe_and_its_gap_is_true(twists, answers):
    case, deadline = make_case(LARGE, "uniform", True, twists), Deadline(answers)
    hurried = solve(case.problem, None, deadline)
    assert deadline.asked == answers + 1
    case.assert_safe(hurried.power_w)
    best_known_w = case.objective_w(solve(case.problem).power_w)
    assert case.objective_w(hurried.power_w) * (1 - hurried.gap) <= best_known_w
    again = solve(make_case(LARGE, "uniform", True, twists).problem, None, Deadline(answers))
    assert again.power_w.tobytes() == hurried.power_w.tobytes()


def test_where_pivoting_stalls_the_large_solver_answers():
    case = make_case(SMALL, "uniform", True, {"exposure", "budget"})
    with patch.object(np.linalg, "inv", side_effect=np.linalg.LinAlgError):
        solution = solve(case.problem)
    assert "row_state" not in solution.warm_start
    assert_near_the_optimum(case, solution)


@pytest.mark.parametrize("twists", [(), ("soft", "costs"), ("exposure", "budget", "fixed")])
@pytest.mark.parametrize("feasible", [True, False])
@patch.object(simplex, "_STEPS_PER_INVERSE", 8)
def test_the_exact_solver_yields_with_a_safe_answer_and_a_true_gap(twists, feasible):
    case = make_case((200, 60), "uniform", feasible, twists)
    optimum_w = case.optimum_w()
    for answers in (0, 1):
        deadline = Deadline(answers)
        hurried = solve(case.problem, None, deadline)
        assert deadline.asked == answers + 1
        case.assert_safe(hurried.power_w)
        assert 0 < hurried.gap <= 1
        assert case.objective_w(hurried.power_w) * (1 - hurried.gap) <= optimum_w * (1 + 1e-6)
        again = solve(case.problem, None, Deadline(answers))
        assert again.power_w.tobytes() == hurried.power_w.tobytes()

    # Slots that are all cut short still reach the optimum between them, and none is a step back.
    for _ in range(100):
        later = solve(case.problem, hurried.warm_start, Deadline(0))
        assert case.objective_w(later.power_w) <= case.objective_w(hurried.power_w) * (1 + 1e-6)
        hurried = later
        if hurried.gap == 0:
            break
    assert case.objective_w(hurried.power_w) == pytest.approx(optimum_w, rel=1e-5)


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("gain", [1e2, 1e5, 1e30])
def test_a_beacon_inside_an_occupied_cell_costs_the_others_nothing(size, gain):
    case = make_case(size, "uniform", True, {"exposure", "soft"})
    # That cell must also hold the other beacons back.
    case.allowance[0] *= 0.05
    exposure = case.problem.exposure
    near_gain = exposure.near_gain.copy()
    near_gain[0, 0] = gain
    upper_w = case.problem.upper_w.copy()
    upper_w[exposure.near_source[0, 0]] = 0.0
    with_it_off = solve(replace(case.problem, upper_w=upper_w))

    solution = solve(replace(case.problem, exposure=exposure.with_gains(near_gain)))
    case.limit_rows[0, exposure.near_source[0, 0]] = gain
    case.assert_safe(solution.power_w)
    assert solution.gap <= 0.01
    assert case.objective_w(solution.power_w) <= 1.01 * case.objective_w(with_it_off.power_w)


@pytest.mark.parametrize("size", [SMALL, (400, 210)])
def test_a_cell_with_no_allowance_silences_only_the_beacons_that_reach_it(size):
    problem = make_case(size, "uniform", True, {"soft"}).problem
    reaching = Field(np.array([[2, 5, 7]]), np.array([[0.5, 1e-9, 0.0]]), size[1])
    solution = solve(replace(problem, exposure=reaching, allowance_w_m2=np.zeros(1)))
    upper_w = problem.upper_w.copy()
    upper_w[[2, 5]] = 0.0
    assert not solution.power_w[[2, 5]].any()
    assert solution.power_w == pytest.approx(solve(replace(problem, upper_w=upper_w)).power_w)


def test_with_a_far_field_a_cell_with_no_allowance_silences_all():
    problem = make_case((2400, 720), "uniform", True, {"exposure"}).problem
    assert problem.exposure.far is not None
    problem.allowance_w_m2[3] = 0.0
    deadline = Deadline()
    solution = solve(problem, None, deadline)
    assert (solution.power_w.max(), solution.gap, deadline.asked) == (0, 0, 0)


@pytest.mark.parametrize("size", [SMALL, (400, 210)])
def test_gains_need_not_fall_with_distance(size):
    case = make_case(size, "uniform", True, {"soft"})
    links = case.problem.links
    rng = np.random.default_rng(0)
    shielded = rng.random(links.near_gain.shape) < 0.3
    near_gain = rng.permuted(links.near_gain, axis=1) * ~shielded
    np.put_along_axis(case.gains, links.near_source, near_gain, axis=1)
    case.problem = replace(case.problem, links=links.with_gains(near_gain))
    assert_near_the_optimum(case, solve(case.problem))


def test_a_caller_may_settle_for_a_wider_gap():
    problem = make_case(LARGE, "uniform", True, {"budget"}).problem
    usual, rough = Deadline(), Deadline()
    solve(problem, None, usual)
    assert solve(replace(problem, enough_gap=0.1), None, rough).gap <= 0.1
    assert rough.asked < usual.asked


def with_steps(problem, warm_start=None):
    """The solution, and how many steps the large solver took for it."""
    with patch.object(large_solve, "advance", wraps=large_solve.advance) as advance:
        solution = solve(problem, warm_start)
    return solution, sum(sum(call.args[3]) for call in advance.call_args_list)


def test_a_warm_start_saves_steps():
    case = make_case(LARGE, "uniform", True)
    last, cold_steps = with_steps(case.problem)
    drift = np.random.default_rng(0).uniform(0.99, 1.01, LARGE[0])
    case.problem = replace(case.problem, need_w=case.problem.need_w * drift)
    solution, warm_steps = with_steps(case.problem, last.warm_start)
    assert_near_the_optimum(case, solution)
    assert warm_steps <= cold_steps * 0.7


def test_a_hurried_answer_does_not_take_a_budget_cut_from_the_first_beacons():
    problem = replace(make_case(LARGE, "uniform", True, {"soft"}).problem, budget_w=150.0)
    best_w = solve(problem).power_w
    hurried_w = solve(problem, None, Deadline(4)).power_w
    assert hurried_w[:24].sum() > best_w[:24].sum() / 2


def test_a_second_thread_changes_no_bit():
    problem = make_case(LARGE, "uniform", True, {"exposure", "budget"}).problem
    alone = solve(problem)
    with patch.object(iterate, "_TWO_THREADS_FROM_BEACONS", 0):
        assert solve(problem).power_w.tobytes() == alone.power_w.tobytes()


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("spoil", [lambda a: a[1:], lambda a: a * np.nan, lambda a: a * 1e12 + 1e9])
def test_a_useless_warm_start_does_no_harm(size, spoil):
    case = make_case(size, "uniform", True)
    first = solve(case.problem)
    second = solve(case.problem, {name: spoil(each) for name, each in first.warm_start.items()})
    case.assert_safe(second.power_w)
    assert second.power_w.sum() == pytest.approx(first.power_w.sum(), rel=0.005)


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("nothing", ["need_w", "upper_w", "worth_w", "budget_w"])
def test_with_nothing_to_do_or_to_give_all_beacons_are_off(size, nothing):
    problem = make_case(size, "uniform", True, {"budget"}).problem
    solution = solve(replace(problem, **{nothing: 0 * getattr(problem, nothing)}))
    assert solution.power_w.max() <= 1e-12
    assert 0 <= solution.gap <= 0.01
