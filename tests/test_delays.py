"""Delays in simulate, solve and fit; and events and decisions in fit."""

from math import factorial

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import epicontrol as ec


def sir(rate="beta * (1 - u(t - lag)) * I(t - tau)", cost="integral(I + 0.3 * u^2)", u=None, parameters=None, **keys):
    base = {
        "horizon": 40,
        "infected": ["I"],
        "parameters": {"beta": 0.6, "tau": 3.3, "lag": 7.77, "seed": 0.01} | (parameters or {}),
        "states": {"S": 0.99, "I": "seed", "R": 0},
        "controls": {"u": {"min": 0, "max": 0.7} | (u or {})},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": rate},
            "recovery": {"from": "I", "to": "R", "rate": 0.2},
        },
        "minimize": {"cost": cost},
    }
    return ec.Problem(**base | keys)


def two_lags(**keys):
    base = {
        "horizon": 3,
        "states": {"x": 1},
        "controls": {"u": {"min": -10, "max": 10, "off": 0}},
        "derivatives": {"x": "x(t - 1) * u(t - 2)"},
        "minimize": {"cost": "integral(x^2 + u^2)"},
    }
    return ec.Problem(**base | keys)


def test_a_linear_delay_equation_by_steps():
    run = ec.simulate(ec.Problem(horizon=6, states={"x": 1}, derivatives={"x": "-x(t - 1)"}))
    times = np.linspace(0, 6, 25)
    exact = sum((-1) ** k * np.maximum(times - k + 1, 0) ** k / factorial(k) for k in range(8))
    assert run.at(times)["x"].to_numpy() == pytest.approx(exact, abs=1e-9)


def test_two_lags_has_its_exact_optimum_and_costates(tmp_path):
    solution = ec.solve(two_lags())
    assert solution.cost == pytest.approx(2 + np.tanh(1), rel=1e-8)
    assert solution.check.optimality < 1e-6
    early = np.linspace(0, 0.99, 5)
    assert solution.at(early)["u"].to_numpy() == pytest.approx(-np.sinh(1 - early) / np.cosh(1), abs=1e-3)
    solution.save(tmp_path)
    late = ec.load_result(tmp_path).costates.loc[2:, "x"]
    assert late.to_numpy() == pytest.approx(2 * np.sinh(3 - late.index.to_numpy()) / np.cosh(1), abs=1e-5)


def test_a_delayed_control_is_a_later_one():
    """Under a cap, and with a slack for a corner."""
    keys = {"constraints": {"cap": "I <= 0.2"}, "horizon": 30}
    price = "integral(max(I - 0.15, 0) + u^2)"
    delayed = ec.solve(sir("beta * (1 - u(t - lag)) * I", price, parameters={"lag": 2.345}, **keys), 1e-5)
    later = ec.solve(sir("beta * (1 - u) * I", price, {"start": 2.345}, **keys), 1e-5)
    assert delayed.cost == pytest.approx(later.cost, rel=2e-5)
    assert delayed.shadow_prices["cap"] == pytest.approx(later.shadow_prices["cap"], rel=2e-3)


def test_a_bang_bang_control_switches_once_at_the_best_time():
    problem = sir("beta * I(t - tau) * (1 - u(t - lag))", "integral(I + 0.08 * u)", horizon=25)
    best = minimize_scalar(lambda at: ec.simulate(problem, {"u": f"0.7 if t < {at} else 0"}).cost, bounds=(1, 17))
    solution = ec.solve(problem)
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert solution.switching_times["u"] == pytest.approx([best.x], abs=0.02)


@pytest.mark.slow
def test_sensitivities_match_new_optima():
    problem = sir(
        cost="integral(0.3 * u^2) + 5 * final(I(t - tau))",
        u={"max": "most", "start": "first"},
        parameters={"most": 0.15, "first": 2, "growth": 0.2, "day": 12},
        horizon=16,
        history={"I": "seed * exp(growth * t)"},
        events={"visit": {"at": "day", "set": {"I": "I + 0.3 * I(t - tau)"}}},
    )
    values, slopes = problem.parameter_values, pd.Series(ec.solve(problem).sensitivities)
    for names in (["tau"], ["lag", "first"], ["beta", "seed", "most", "growth", "day"]):
        # Each parameter of a set is moved so as to add the same to the cost.
        steps = 3e-3 * (slopes * values)[names].abs().min() / slopes[names]
        costs = [ec.solve(problem.with_parameters(**values[names] + sign * steps)).cost for sign in (1, -1)]
        assert (costs[0] - costs[1]) / 2 == pytest.approx(slopes[names] @ steps, rel=2e-3), names


def test_the_costates_under_a_delayed_cap_give_the_slope_in_the_seed():
    problem = sir(
        "beta * (1 - u) * I(t - tau)",
        "integral(u^2)",
        {"hold": 8},
        constraints={"cap": "I(t - lag) <= 0.1"},
        horizon=28,
    )
    costs = [ec.solve(problem.with_parameters(seed=seed)).cost for seed in (0.0101, 0.0099)]
    assert ec.solve(problem).sensitivities["seed"] == pytest.approx((costs[0] - costs[1]) / 2e-4, rel=1e-2)


def test_a_decision_is_in_force_before_the_start():
    keys = {"definitions": {"force": "beta * (1 - cut) * (1 - u) * I"}, "horizon": 15}
    problem = sir("force(t - tau)", "integral(I + u^2) + 3 * cut^2", decisions={"cut": {"min": 0, "max": 1}}, **keys)
    solution = ec.solve(problem)
    fixed = ec.solve(
        sir("force(t - tau)", "integral(I + u^2) + 3 * cut^2", parameters=dict(solution.decisions), **keys)
    )
    assert solution.cost == pytest.approx(fixed.cost, rel=1e-6)
    assert abs(fixed.sensitivities["cut"]) < 1e-3


def test_a_distant_value_of_a_delayed_control_is_found():
    """At u = 0 nothing small helps, and only the control's later effect shows that u = 1 does."""
    keys = {"controls": {"u": {"min": 0, "max": 1}}, "derivatives": {"x": "-u(t - 1)^4"}}
    solution = ec.solve(two_lags(minimize={"cost": "integral(x + u^2)"}, **keys), guess={"u": 0})
    assert solution.cost == pytest.approx(2.5, rel=1e-5)


def test_a_delay_of_zero_has_no_sensitivity():
    assert np.isnan(ec.solve(sir(parameters={"tau": 0, "lag": 0})).sensitivities["tau"])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": {"min": 2, "max": 4}}, "free horizon together with delays"),
        ({"minimize": {"cost": "integral(x^2 + u^2) + final(u(t - 1))"}}, "needs a `hold`"),
        ({"derivatives": {"x": "u + (-1 if x(t - 1) > 0.7 else 0)"}}, "makes a value jump"),
    ],
)
def test_what_solve_cannot_take_with_delays(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.solve(two_lags(**keys))


def decay(**keys):
    base = {"horizon": 20, "parameters": {"k": 0.2, "day": 4, "dose": 1}, "states": {"x": 1}}
    return ec.Problem(**base | {"derivatives": {"x": "-k * x"}} | keys)


@pytest.mark.slow
def test_fit_with_a_delay_has_the_intervals_of_the_closed_form():
    """Over the first two delays, x′ = -k x(t - day) is a line and then a parabola."""
    times = np.linspace(0.5, 7, 14)
    noise = 0.003 * np.random.default_rng(0).normal(size=14)
    data = {"t": times, "y": 1 - 0.25 * times + (0.25 * np.maximum(times - 3.7, 0)) ** 2 / 2 + noise}
    delayed = ec.fit(
        decay(derivatives={"x": "-k * x(t - day)"}), data, {"y": "x"}, ["k", "day"], bounds={"day": (2, 6)}
    )
    closed = ec.fit(
        decay(derivatives={"x": "-k + k^2 * max(t - day, 0)"}), data, {"y": "x"}, ["k", "day"], bounds={"day": (2, 6)}
    )
    assert delayed.estimates.to_numpy() == pytest.approx(closed.estimates.to_numpy(), rel=1e-5)
    assert delayed.intervals.to_numpy() == pytest.approx(closed.intervals.to_numpy(), rel=1e-3)


@pytest.mark.slow
def test_fit_finds_the_time_and_size_of_an_event_that_starts_on_an_observation():
    times = np.arange(1.0, 11)
    since = np.maximum(times - 5.4, 0)
    data = {"t": times, "y": np.exp(-0.2 * times) + 0.6 * np.exp(-0.2 * since) * (since > 0)}
    data["area"] = np.diff(5 * (1 - np.exp(-0.2 * times)) + 3 * (1 - np.exp(-0.2 * since)), prepend=0)
    problem = decay(events={"refill": {"at": "day", "set": {"x": "x + dose"}}})
    fitted = ec.fit(problem, data, {"y": "x", "area": "integral(x)"}, ["day", "dose"])
    assert fitted.estimates.tolist() == pytest.approx([5.4, 0.6], rel=1e-6)


def test_fit_finds_a_threshold_under_a_given_decision():
    problem = decay(
        parameters={"k": 0.2, "low": 0.4},
        decisions={"dose": {"min": 0, "max": 3}},
        events={"refill": {"when": "x < low", "set": {"x": "x + dose"}}},
    )
    times = np.arange(1.0, 9)
    data = {"t": times, "y": ec.simulate(problem.with_parameters(low=0.5), {"dose": 2}).at(times)["x"].to_numpy()}
    assert ec.fit(problem, data, {"y": "x"}, "low", controls={"dose": 2}).estimates["low"] == pytest.approx(0.5)
    with pytest.raises(ec.ProblemError, match="cannot estimate the decision 'dose'"):
        ec.fit(problem, data, {"y": "x"}, "dose")


def test_fit_takes_decisions_with_exact_derivatives():
    problem = decay(decisions={"cut": {"min": 0, "max": 1}}, derivatives={"x": "-k * (1 - cut) * x"})
    data = {"t": [1, 2, 3], "y": np.exp(-0.1 * np.array([1, 2, 3]))}
    estimates = [
        ec.fit(problem, data, {"y": "x"}, "k", controls=given).estimates["k"] for given in (None, {"cut": 0.75})
    ]
    assert estimates == pytest.approx([0.1, 0.4])


def test_pulses_that_are_only_locally_optimal_are_merged():
    problem = sir(cost="integral(I + 0.05 * u)", u={"hold": 2}, parameters={"beta": 0.5, "seed": 0.001}, horizon=100)
    assert len(ec.solve(problem, 1e-4).switching_times["u"]) == 1


@pytest.mark.parametrize("source", ["u", "y"])
def test_a_brief_pulse_in_the_history_counts(source):
    problem = ec.Problem(
        horizon=100,
        states={"x": 0, "y": 0},
        controls={"u": {"min": 0, "max": 1}},
        derivatives={"x": f"{source}(t - 14)", "y": "0"},
        history={source: "1 if -5 <= t < -4.99 else 0"},
    )
    assert ec.simulate(problem).evaluate("final(x)") == pytest.approx(0.01, rel=1e-8)
