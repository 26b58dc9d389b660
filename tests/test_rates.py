"""Controls with `rise`, `fall`, `initial` and `change(u)`."""

import math

import numpy as np
import pytest
from helpers import regulator, sir
from scipy.optimize import minimize

import epicontrol as ec


def tracking(control, cost="integral((u - 1)^2)", **keys):
    """The control itself is what is priced, so the optimum can be written down."""
    defaults = {"horizon": 4, "states": {"x": 0}, "derivatives": {"x": "u"}, "minimize": {"J": cost}}
    return ec.Problem(controls={"u": {"min": 0, "max": 2} | control}, **defaults | keys)


def test_a_ramp_from_the_initial_value():
    solution = ec.solve(tracking({"rise": "r", "fall": 1, "initial": "u0"}, parameters={"r": 0.5, "u0": 0.0}))
    assert solution.cost == pytest.approx(1 / (3 * 0.5), rel=1e-6)
    assert solution.at([1, 3])["u"].tolist() == pytest.approx([0.5, 1], abs=2e-3)
    assert solution.sensitivities == pytest.approx({"r": -1 / (3 * 0.5**2), "u0": -1 / 0.5}, rel=2e-3)
    assert list(solution.costates) == ["x"] and solution.shadow_prices == {} and solution.events.empty


def test_the_first_value_is_free_and_so_are_the_ends_of_a_window():
    problem = tracking(
        {"rise": 0.5, "fall": 0.5, "start": 1, "stop": 3}, "integral((u - t / 2)^2 + (u - 1.5 * t + 2)^2)"
    )
    solution = ec.solve(problem)  # the free optimum is t - 1, which is too steep
    assert solution.at([0.5, 1, 2.5, 3.5])["u"].tolist() == pytest.approx([0, 0.5, 1.25, 0], abs=1e-3)
    assert solution.switching_times["u"] == pytest.approx([1, 3])


def test_a_price_on_the_squared_change():
    solution = ec.solve(tracking({"initial": 0}, "integral((u - 1)^2 + change(u)^2)"))
    assert solution.cost == pytest.approx(math.tanh(4), rel=1e-6)


def test_a_constraint_on_the_change_is_a_limit_with_a_price():
    solution = ec.solve(tracking({"initial": 0}, constraints={"slow": "change(u) <= 0.5"}))
    assert solution.cost == pytest.approx(2 / 3, rel=1e-6)
    assert solution.shadow_prices == pytest.approx({"slow": -4 / 3}, rel=2e-3)


def test_a_control_that_may_only_fall_pools_a_rising_target():
    solution = ec.solve(tracking({"rise": 0}, "integral((u - t / 4)^2)"))
    assert solution.cost == pytest.approx(4 / 12, rel=1e-6)


def test_a_jump_from_the_initial_value_is_exact():
    solution = ec.solve(tracking({"fall": 0.1, "initial": 0}))
    assert solution.at(0)["u"].item() == pytest.approx(1, abs=1e-3) and not solution.warnings


def test_a_later_jump_is_a_ramp_whose_loss_is_stated():
    problem = tracking({"fall": 0.1}, "integral((u - (1 if t > 2 else 0))^2) + 1")
    with pytest.warns(ec.EpicontrolWarning, match="control 'u' would jump") as caught:
        solution = ec.solve(problem)
    stated = float(str(caught[0].message).split("up to ")[1].split()[0])
    assert 0 < solution.cost - 1 < 1.5 * stated < 1e-3


@pytest.mark.parametrize("price", ["abs(change(u))", "change(u)^2"])
def test_held_steps_against_a_direct_search(price):
    control = {"hold": 0.5, "start": 0.5, "stop": 3.5, "rise": 0.8, "fall": 0.4, "initial": 0.2}
    solution = ec.solve(tracking(control, f"integral((u - (1.5 if t < 2 else 0.1))^2 + 0.1 * {price})"))
    targets = np.array([1.5] * 3 + [0.1] * 3)

    def cost(steps):
        up, down = steps.reshape(2, -1)
        rates = (up + down) / 0.5
        misses = 0.2 + np.cumsum(up - down) - targets
        return 0.5 * (misses @ misses + 0.1 * (rates ** (1 if "abs" in price else 2)).sum() + 1.5**2 + 0.1**2)

    best = minimize(cost, np.zeros(12), bounds=[(0, 0.4)] * 6 + [(0, 0.2)] * 6, method="SLSQP", tol=1e-14)
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)


def test_sensitivities_of_a_held_control_in_an_epidemic():
    control = {"min": 0, "max": 0.9, "hold": 10, "rise": "r", "fall": 0.005, "initial": 0}
    problem = sir(controls={"u": control}, parameters={"r": 0.01, "w": 0.005})
    solution = ec.solve(problem)
    steps = np.diff(solution.at(np.arange(5, 100, 10))["u"], prepend=0)
    assert steps.max() == pytest.approx(0.1) and steps.min() == pytest.approx(-0.05)
    for name in ("r", "beta"):
        value = problem.parameter_values[name]
        up, down = (ec.solve(problem.with_parameters(**{name: value * f}), guess=solution).cost for f in (1.001, 0.999))
        assert solution.sensitivities[name] == pytest.approx((up - down) / (0.002 * value), rel=1e-3)


def test_groups_and_a_guess():
    problem = ec.Problem(
        horizon=4,
        groups={"g": ["a", "b"]},
        parameters={"r[g]": [0.5, 1]},
        states={"x[g]": 0},
        controls={"u[g]": {"min": 0, "max": 2, "rise": "r[g]", "fall": 1, "initial": 0}},
        derivatives={"x[g]": "u[g]"},
        maximize={"J": "-integral(sum((u[g] - 1)^2 for g in g))"},
    )
    solution = ec.solve(problem, guess={"u": "t / 4"})
    assert solution.cost == pytest.approx(-1, rel=1e-6)
    assert solution.sensitivities == pytest.approx({"r[a]": 4 / 3, "r[b]": 1 / 3}, rel=5e-3)
    assert ec.simulate(problem, solution).cost == solution.cost


def test_a_control_without_bounds():
    problem = regulator(controls={"u": {"rise": 100, "fall": 100}})
    assert ec.solve(problem).cost == pytest.approx(math.tanh(2), rel=1e-6)


def test_an_impossible_cap_is_blamed_and_not_the_limit():
    problem = tracking({"hold": 1, "fall": 0.25, "initial": 2}, constraints={"cap": "x <= 3"})
    with pytest.raises(ec.InfeasibleError, match=r"^cap: x <= 3 cannot be met; the lowest peak is 5\.5"):
        ec.solve(problem)


@pytest.mark.parametrize(
    ("control", "given", "message"),
    [
        ({"rise": 0.2}, "t / 4", "rises faster than rise = 0.2"),
        ({"fall": 0.2, "hold": 1}, "1 if t < 2 else 0.7", "falls faster than fall = 0.2 allows, at t = 2"),
        ({"rise": 1, "initial": 0}, 1, "rises faster than rise = 1 allows, at t = 0"),
        ({"initial": 0}, 1, r"which change\(u\) does not count"),
    ],
)
def test_simulate_warns_of_a_policy_that_changes_too_fast(control, given, message):
    with pytest.warns(ec.EpicontrolWarning, match=message):
        ec.simulate(tracking(control, "integral(change(u)^2)"), {"u": given})
