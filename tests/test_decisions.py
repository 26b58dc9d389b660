"""Numbers that are chosen once, against closed forms and SciPy; and the policy problems of the benchmarks."""

import math
import shutil
import tomllib

import pytest
from helpers import ROOT, outside_data, regulator, sir
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epicontrol as ec

FOLDER = ROOT / "benchmarks" / "policies"
EXPECTED = tomllib.loads((FOLDER / "expected.toml").read_text("utf-8"))
SLOW = {"fixed_intervention", "stockpile", "tiers_with_dwell", "triggers"}


def lockdown(**keys):
    infection = {"from": "S", "to": "I", "rate": "(0.3 if onset <= t < onset + days else 1) * beta * I"}
    defaults = {
        "controls": {},
        "parameters": {"days": 15},
        "decisions": {"onset": {"min": 0, "max": 60}},
        "flows": {"infection": infection},
        "minimize": {"cases": "integral(infection)"},
    }
    return sir(**defaults | keys)


def cases_by_scipy(onset, beta=0.5):
    state = [0.999, 0.001]
    for span, rate in [((0, onset), beta), ((onset, onset + 15), 0.3 * beta), ((onset + 15, 100), beta)]:

        def slopes(t, x, rate=rate):
            return [-rate * x[0] * x[1], (rate * x[0] - 0.2) * x[1]]

        state = solve_ivp(slopes, span, state, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    return 0.999 - state[0]


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - SLOW))
def test_the_expected_cost(name):
    problem, expected = ec.load(FOLDER / f"{name}.toml"), EXPECTED[name]
    loss = (ec.solve(problem).cost / expected["cost"] - 1) * (-1 if problem.maximize else 1)
    assert (loss if expected.get("or_better") else abs(loss)) <= expected["rtol"]


@pytest.mark.slow
def test_a_stockpile_over_age_groups(tmp_path):
    for name in ("large", "policies"):
        (tmp_path / name).mkdir()
    shutil.copy(outside_data("polymod_gb_15group.csv"), tmp_path / "large")
    solution = ec.solve(ec.load(shutil.copy(FOLDER / "stockpile.toml", tmp_path / "policies")))
    assert solution.cost == pytest.approx(EXPECTED["stockpile"]["cost"], rel=1e-5)
    assert solution.decisions["f[70+]"] == pytest.approx(0.7)


def test_a_start_day_and_its_sensitivities_survive_saving(tmp_path):
    best = minimize_scalar(cases_by_scipy, bounds=(10, 40), method="bounded", options={"xatol": 1e-5})
    ec.solve(lockdown()).save(tmp_path / "result")
    solution = ec.load_result(tmp_path / "result")
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert solution.decisions["onset"] == pytest.approx(best.x, abs=0.02)
    slope = (cases_by_scipy(best.x, 0.5001) - cases_by_scipy(best.x, 0.4999)) / 2e-4
    assert solution.sensitivities["beta"] == pytest.approx(slope, rel=5e-3)


def test_the_whole_range_is_searched():
    problem = ec.Problem(
        horizon=1,
        states={"x": 0},
        decisions={"a": {"min": 0, "max": 10}},
        derivatives={"x": "a / 10 - 2 * exp(-((a - 8.3) / 0.2)^2)"},
        minimize={"cost": "final(x)"},
    )
    assert ec.solve(problem).decisions["a"] == pytest.approx(8.299, abs=1e-3)


def test_a_starting_state_beside_a_free_control():
    # From x0 the regulator costs x0^2 tanh(2).
    terms = {"run": "integral(x^2 + u^2)", "shortfall": "(1 - x0)^2"}
    solution = ec.solve(regulator(decisions={"x0": {"min": 0, "max": 2}}, states={"x": "x0"}, minimize=terms))
    assert solution.decisions["x0"] == pytest.approx(1 / (1 + math.tanh(2)), rel=1e-4)
    assert solution.cost == pytest.approx(math.tanh(2) / (1 + math.tanh(2)), rel=1e-6)
    assert solution.check.optimality < 1e-5


def test_the_start_of_a_free_control():
    # Waiting until s costs s + tanh(2 - s), and saves the price of standing by.
    problem = regulator(
        decisions={"s": {"min": 0, "max": 1.9}},
        controls={"u": {"off": 0, "start": "s"}},
        minimize={"run": "integral(x^2 + u^2)", "standby": "0.3 * (s - 2)^2"},
    )
    best = minimize_scalar(lambda s: s + math.tanh(2 - s) + 0.3 * (s - 2) ** 2, bounds=(0, 1.9), method="bounded")
    assert ec.solve(problem).cost == pytest.approx(best.fun, rel=2e-6)


def test_a_value_at_one_time_as_a_constraint():
    solution = ec.solve(regulator(minimize={"effort": "integral(u^2)"}, constraints={"early": "x(0.5) <= 0"}))
    assert (solution.cost, solution.shadow_prices["early"]) == pytest.approx((2, -4), rel=1e-5)


def test_a_constraint_that_no_decision_meets_is_named():
    with pytest.raises(ec.InfeasibleError, match="cap: I <= 0.01 cannot be met within the ranges"):
        ec.solve(lockdown(constraints={"cap": "I <= 0.01"}))


def test_a_trigger_beside_a_free_control_is_refused():
    with pytest.raises(ec.ProblemError, match="events.cull: .* triggered event together with a free control, .*'u'"):
        ec.solve(sir(events={"cull": {"when": "I >= 0.1", "set": {"I": "I / 2"}}}))


def test_one_start_day_for_several_samples():
    def mean(onset):
        return (cases_by_scipy(onset, 0.45) + cases_by_scipy(onset, 0.55)) / 2

    best = minimize_scalar(mean, bounds=(10, 40), method="bounded", options={"xatol": 1e-5})
    assert ec.solve_robust(lockdown(), {"beta": [0.45, 0.55]}).cost == pytest.approx(best.fun, rel=1e-6)


def test_samples_may_differ_in_the_times_of_their_events():
    problem = regulator(
        parameters={"day": 1},
        derivatives={"x": "0"},
        controls={},
        decisions={"a": {"min": 0, "max": 2}},
        events={"cut": {"at": "day", "set": {"x": "x - a"}}},
        minimize={"cost": "integral(x^2) + a^2"},
    )
    # On average the cut lasts one time unit, so the cost is 1 + (1 - a)^2 + a^2.
    robust = ec.solve_robust(problem, {"day": [0.5, 1.5]})
    assert (robust.cost, robust.decisions["a"]) == pytest.approx((1.5, 0.5), rel=1e-4)


def test_a_decision_on_a_corner_warns_that_sensitivities_may_mislead():
    problem = ec.Problem(
        horizon=10,
        states={"x": 0},
        parameters={"closing": 6},
        decisions={"onset": {"min": 0, "max": 8}},
        derivatives={"x": "t if onset <= t < onset + 2 and t < closing else 0"},
        maximize={"gain": "final(x)"},
    )
    solution = ec.solve(problem)
    assert solution.cost == pytest.approx(10, rel=1e-6)
    with pytest.warns(ec.EpicontrolWarning, match="corner or a jump in 'onset'"):
        assert "closing" in solution.sensitivities


def test_an_event_cannot_take_more_than_a_compartment_holds():
    problem = ec.Problem(
        horizon=2,
        states={"S": 1, "R": 0},
        controls={"doses": {"min": 0, "max": 5, "hold": 1}},
        flows={"loss": {"from": "S", "rate": 0.5}},
        derivatives={"R": "0"},
        events={"batch": {"at": 1, "set": {"S": "S - doses", "R": "R + doses"}}},
        maximize={"reached": "final(R)"},
    )
    assert ec.solve(problem).cost == pytest.approx(math.exp(-0.5), rel=1e-6)
