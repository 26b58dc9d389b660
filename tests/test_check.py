"""What "verified" promises: constraints at every instant, the least H of all, and policies within their bounds."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import fault, regulator, sir, solved

import epicontrol as ec


def test_a_cap_that_drops_at_the_last_instant():
    problem = fault("cap_at_end")
    solution, same = ec.solve(problem), ec.solve(problem.replace(constraints={"beds": "final(I) <= 1000"}))
    assert [solution.cost, same.cost] == pytest.approx([11.939] * 2, abs=1e-4)
    assert solution.shadow_prices == pytest.approx(same.shadow_prices, rel=1e-4)
    assert solution.sensitivities == pytest.approx(same.sensitivities, rel=1e-3, abs=1e-9)
    assert not ec.spread(problem, None, {"beta": [0.5]}).table["feasible"].item()


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("(x if t == 1 else 9) >= 1", 1),
        ("x >= (1 if t == 1/3 else 0)", 1 / 3),
        ("x >= (1 if 0.7 <= t <= 0.7 else 0)", 0.7),
        ("x >= (1 if t >= 2 else 0)", 2),
        ("peak(1 - x if t == 1 else -9) <= 0", 1),
        ("final(x if t >= 2 else 9) >= 1", 2),
        ("final(9 if t < 2 else x) >= 1", 2),
    ],
)
def test_a_constraint_at_one_instant(text, time):
    # Reaching x = 1 by then costs 1 / time.
    assert ec.solve(fault("point_constraint").replace(constraints={"point": text})).cost == pytest.approx(1 / time)


@pytest.mark.parametrize("time", [0, 0.1])
def test_an_impossible_instant_is_refused(time):
    with pytest.raises(ec.InfeasibleError, match=f"point: .* at t = {time}"):
        ec.solve(fault("point_constraint").replace(constraints={"point": f"x >= (1 if t == {time} else 0)"}))


@pytest.mark.parametrize("width", [0.02, 1e-4])
def test_a_narrow_dip_in_a_cap(width):
    cap = f"I <= 0.3 - 0.25 * exp(-((t - 25.37) / {width})^2)"
    problem = sir(horizon=365, minimize={"effort": "integral(u^2)"}, constraints={"cap": cap})
    assert ec.solve(problem).at([25.37])["I"].item() == pytest.approx(0.05, rel=1e-5)
    assert not ec.spread(problem, None, {"beta": [0.5]}).table["feasible"].item()


@pytest.mark.parametrize("control", [{}, {"hold": 0.125}])
def test_a_concave_hamiltonian(control):
    solution = ec.solve(fault("concave_effort").replace(controls={"u": {"min": 0, "max": 1} | control}))
    assert (solution.cost, solution.switching_times["u"]) == (pytest.approx(-0.1125), pytest.approx([0.375], abs=1e-3))
    assert solution.check.optimality < 1e-6


def test_a_better_valley_inside_the_range():
    # The valley at u = 1 is the deeper one until t = 0.3, and that at u = 0 from then on.
    t, u = np.linspace(0, 1, 2001)[:, None], np.linspace(-1, 2, 6001)
    truth = np.trapezoid((1 + 20 * u**2 * (u - 1) ** 2 + (t - 0.3) * u).min(axis=1), t[:, 0])
    problem = regulator(
        horizon=1,
        controls={"u": {"min": -1, "max": 2, "off": 0}},
        minimize={"cost": "integral(1 + 20 * u^2 * (u - 1)^2 + (t - 0.3) * u)"},
    )
    assert ec.solve(problem).cost == pytest.approx(truth, rel=3e-6)


def test_controls_that_only_help_together():
    controls = {name: {"min": 0, "max": 1} for name in "uv"}
    problem = regulator(horizon=1, controls=controls, minimize={"a": "integral((0.2 + 0.8 * t) * (u + v) - u * v)"})
    assert ec.solve(problem).cost == pytest.approx(-0.1125)


def test_the_residual_of_a_policy_that_could_not_be_improved(monkeypatch):
    monkeypatch.setattr("epicontrol._control.search.disputes._improved", lambda *_: None)
    problem = fault("concave_effort").replace(minimize={"cost": "1 + final(x)"})
    with pytest.warns(ec.EpicontrolWarning, match="minimum principle disputes"):
        solution = ec.solve(problem)
    assert (solution.cost, solution.check.optimality) == pytest.approx((1, 0.1125), rel=1e-2)


LIMITED = [
    (sir(controls={"u": {"min": 0, "max": 0.1}}), "outside its bounds, 0 to 0.1"),
    (sir(controls={"u": {"min": 0, "max": 0.9, "start": 30}}), "outside its window, from t = 30"),
    (sir(controls={"u": {"min": 0, "max": 0.9, "stop": 30}}), "outside its window, from t = 0 to 30"),
    (sir().with_controls(), "outside its bounds, 0 to 0"),
]


@pytest.mark.parametrize(("problem", "message"), LIMITED)
def test_a_replayed_policy_keeps_the_bounds_and_windows(problem, message):
    solution = ec.solve(sir())
    with pytest.raises(ec.ProblemError, match=message):
        ec.simulate(problem, solution)
    assert not ec.spread(problem, solution, {"beta": [0.5]}).table["feasible"].item()
    assert ec.solve(problem, guess=solution).cost == pytest.approx(ec.solve(problem).cost, rel=1e-5)


def test_spread_names_the_samples_that_do_not_allow_a_policy():
    problem = sir(parameters={"most": 0.9}, controls={"u": {"min": 0, "max": "most"}})
    table = ec.spread(problem, ec.solve(problem), pd.DataFrame({"most": [0.9, 0.1]})).table
    assert (table["feasible"].tolist(), (table["excess: control u"] > 0).tolist()) == ([True, False], [False, True])


def test_a_replay_ends_at_final_time():
    solution = solved("prison_screening")
    assert ec.simulate(solution.problem, solution, final_time=50).final_time == 50


def warnings_of(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        job()
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    "problem",
    [
        ec.load("prison_screening"),
        fault("yan_sars"),
        sir(horizon=15, constraints={"end": "final(I) == 0.03"}),
    ],
    ids=["endemic", "far-below-its-peak", "fixed-end"],
)
def test_growth_that_changes_no_conclusion_is_not_flagged(problem):
    solution = ec.solve(problem)
    infected = solution.states[list(problem.infected)].sum(axis=1)
    assert (infected.iloc[-1] > infected.iloc[-2], solution.warnings) == (True, [])


def test_an_outbreak_pushed_past_the_horizon_is_flagged_in_the_problems_unit():
    (message,) = warnings_of(lambda: ec.solve(sir(parameters={"w": 1e-5}, time_unit="week")))
    assert "still growing" in message and "doubling every 2.36 weeks" in message


@pytest.mark.parametrize("job", [ec.simulate, ec.solve, ec.r0])
def test_full_effort_as_the_baseline_is_flagged(job):
    problem = fault("kirschner_hiv")
    assert any("add off = 1" in message for message in warnings_of(lambda: job(problem)))
    mended = problem.replace(controls={"u": {"min": 0, "max": 1, "off": 1}})
    assert not any("off =" in message for message in warnings_of(lambda: job(mended)))


def test_a_reward_for_a_control_is_no_sign_of_a_misplaced_off():
    harvest = regulator(controls={"u": {"min": 0, "max": 1}}, minimize={"x": "integral(x^2)", "yield": "-integral(u)"})
    assert warnings_of(lambda: ec.simulate(harvest)) == []
