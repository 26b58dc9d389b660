"""Costates, shadow prices and sensitivities against closed forms and finite differences."""

import numpy as np
import pytest
from helpers import case, fault, regulator, sir, solved

import epicontrol as ec


def slope(problem, name, step=2e-3):
    value = problem.parameter_values[name]
    low, high = (ec.solve(problem.with_parameters(**{name: value * (1 + sign * step)}), 1e-8).cost for sign in (-1, 1))
    return (high - low) / (2 * step * value)


def test_costates_of_the_regulator():
    costate = ec.solve(regulator()).costates["x"]
    assert costate.to_numpy() == pytest.approx(2 * np.sinh(2 - costate.index.to_numpy()) / np.cosh(2), abs=1e-4)


def test_costates_jump_at_a_state_constraint():
    # Bryson and Denham's closed form for a wall at l = 1/9.
    solution = solved("bryson_denham")
    costates = solution.costates.loc[[0, 0.2, 0.5, 0.8, 1]]
    assert costates["x"].tolist() == pytest.approx([18, 18, 0, -18, -18], abs=0.1)
    assert costates["v"].tolist() == pytest.approx([6, 2.4, 0, 2.4, 6], abs=0.02)
    assert solution.shadow_prices == pytest.approx({"wall": -36, "position": 18, "speed": -6}, rel=2e-3)


@pytest.mark.slow
def test_costates_along_a_binding_cap_are_the_slope_of_the_remaining_cost():
    problem = sir(
        parameters={"N": 1000, "S0": 999, "I0": 1},
        states={"S": "S0", "I": "I0", "R": 0},
        constraints={"cap": "I <= 20"},
    )
    solution = ec.solve(problem)
    assert solution.at([50])["I"].item() == pytest.approx(20, rel=1e-4)
    for time in (0, 5, 50):
        now = solution.at([time]).iloc[0]
        rest = problem.replace(horizon=100 - time).with_parameters(S0=now["S"], I0=min(now["I"], 20 - 1e-7))
        assert solution.costates.loc[time, "S"] == pytest.approx(slope(rest, "S0"), rel=5e-3)
    assert solution.costates.loc[0, "I"] == pytest.approx(slope(problem, "I0"), rel=2e-3)


TIMED = sir(
    horizon="T",
    parameters={"T": 60, "opens": 12, "closes": 40, "most": 0.3, "shift": 25, "double": "2 * gamma", "period": 7},
    controls={"u": {"min": 0, "max": "most", "start": "opens", "stop": "closes"}},
    flows={"recovery": {"from": "I", "to": "R", "rate": "gamma if t < shift else double"}},
    minimize={"disease": "integral((I / N)^2) + w * final(R)", "effort": "integral(w * u^2)"},
)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (TIMED, ["T", "opens", "closes", "most", "shift", "gamma", "double", "w", "seed"]),
        (TIMED.replace(controls={"u": {"min": 0, "max": 0.9, "hold": "period"}}), ["period", "beta"]),
        (sir(minimize=None, maximize={"a": "final(S) - integral(w * u^2)"}), ["beta", "w"]),
        (case("dengue"), ["B", "zeta", "k"]),
        (case("prison_budget"), ["beta", "test_budget", "test_capacity"]),
        (case("prevalence_cap"), ["beta", "I0"]),
        (case("lowest_peak"), ["gamma"]),
        (case("lockdown_budget"), ["beta"]),
        (case("tumour"), ["G", "xi"]),
    ],
    ids=["timed", "held", "maximized", "dengue", "budget", "cap", "peak", "bang", "free-end"],
)
@pytest.mark.slow
def test_sensitivities(problem, names):
    found = ec.solve(problem).sensitivities
    for name in names:
        assert found[name] == pytest.approx(slope(problem, name), rel=3e-3), name


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(
    ("text", "bound"),
    [
        ("I <= b", 0.03),
        ("b >= peak(I)", 0.03),
        ("integral(u) <= b", 10),
        ("final(S) >= b", 0.8),
        ("final(S) == b", 0.2),
        ("u * S <= b", 0.2),
    ],
)
def test_shadow_prices(text, bound, maximize):
    problem = sir(parameters={"b": bound}, constraints={"limit": text, "idle": "I <= 5"})
    if maximize:
        problem = problem.replace(minimize=None, maximize={name: f"-{term}" for name, term in problem.minimize.items()})
    prices = ec.solve(problem).shadow_prices
    assert prices["limit"] == pytest.approx(slope(problem, "b"), rel=3e-3)
    assert abs(prices["idle"]) < 1e-6 * abs(prices["limit"])


def test_a_cap_that_binds_at_a_moving_end():
    problem = fault("rising_cap")
    assert [ec.solve(problem).sensitivities["T"], slope(problem, "T")] == pytest.approx([0.011545] * 2, abs=1e-6)


TWO_JUMPS = fault("two_jumps")


@pytest.mark.parametrize(
    "problem",
    [
        TWO_JUMPS,
        TWO_JUMPS.replace(derivatives={"I": "-0.1 * I if t > b else 0"}),
        TWO_JUMPS.replace(minimize={"disease": "integral(I^2)", "effort": "integral((0.02 if t < b else 0.05) * u^2)"}),
        TWO_JUMPS.replace(
            controls={"u": {"min": 0, "max": 0.9}},
            minimize={"effort": "integral(u^2)", "fee": "integral(0.01 if t < a else 0)"},
            constraints={"cap": "I <= (1 if t < b else 0.02 + 0.01 * (t - 20))"},
        ),
    ],
    ids=["apart", "dynamics", "price", "cap"],
)
def test_jumps_that_coincide(problem):
    found = ec.solve(problem).sensitivities
    assert found == pytest.approx({name: slope(problem, name, 5e-4) for name in "ab"}, rel=5e-3)


def test_a_free_end_that_rests_on_a_jump():
    # The end is at a, and the cost is 25 / a + a / 2.
    problem = regulator(
        horizon={"min": 1, "max": 10},
        parameters={"a": 4},
        states={"x": 0},
        minimize={"cost": "integral(u^2 + (0.5 if t < a else 9))"},
        constraints={"goal": "final(x) >= 5"},
    )
    assert ec.solve(problem).sensitivities["a"] == pytest.approx(0.5 - 25 / 16, rel=1e-4)
