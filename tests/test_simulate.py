import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import age_vaccination, between, sir, solved
from hypothesis import given
from scipy.linalg import expm

import epicontrol as ec


def counter(**keys):
    return ec.Problem(
        **{"horizon": 365, "states": {"x": 0}, "controls": {"u": {"min": 0, "max": 5}}, "derivatives": {"x": "u"}}
        | keys
    )


def test_dengue_without_control():
    run = ec.simulate(ec.load("dengue"))
    peaks = [round(run.evaluate(f"peak({name})"), digits) for name, digits in (("I1", 1), ("Im1", 0), ("I12", 1))]
    assert peaks == [60668.3, 544084, 2613.7]
    assert run.states["I1"].idxmax() == pytest.approx(21.7, abs=0.15)
    costs = [ec.simulate(run.problem.with_scenario(name)).cost for name in "ABC"]
    assert costs == pytest.approx([0.165405, 0.363891, 0.066162], abs=5e-7)


def test_prison_under_constant_screening():
    problem = ec.load("prison_budget")
    assert ec.simulate(problem).cost == pytest.approx(2241.48, abs=0.005)
    run = ec.simulate(problem, {"tau": 0.09635})
    assert (run.cost, run.evaluate("integral(tests)")) == pytest.approx((1146.67, 5000), rel=1e-4)


def test_age_vaccination_without_control(tmp_path):
    assert ec.simulate(age_vaccination(tmp_path)).cost == pytest.approx(224456.5, abs=0.05)


@pytest.mark.parametrize(
    "pulse",
    [
        "1 if 200.3 <= t < 201.3 else 0",
        "1 if abs(t - 200.8) < 0.5 else 0",
        lambda t: 200.3 <= t < 201.3,
        pd.Series([0, 0, 1, 0, 0], index=[0, 200, 201, 202, 365]),
        "exp(-pi * (t - 200)^2)",
    ],
)
def test_a_one_day_pulse_in_a_control_is_not_stepped_over(pulse):
    assert ec.simulate(counter(), {"u": pulse}).states["x"].iloc[-1] == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("1 if 200 <= t < 200.001 else 0", 0.001),
        ("exp(-pi * (t - 200)^2)", 1),
        ("1 if sin(2 * pi * t / 73) > 0.5 else 0", 365 / 3),
        ("step", 1),
        ("ramp", 200.5),
    ],
)
def test_a_pulse_in_the_model_is_not_stepped_over(rate, total):
    times = [0, 200, 201, 365]
    series = {
        "step": {"times": times, "values": [0, 1, 0, 0], "interpolation": "step"},
        "ramp": {"times": times, "values": [1, 1, 0, 0]},
    }
    assert ec.simulate(counter(derivatives={"x": rate}, series=series)).states["x"].iloc[-1] == pytest.approx(
        total, rel=1e-8
    )


def test_values_at_a_jump_are_those_after_it():
    run = ec.simulate(counter(controls={"u": {"min": 0, "max": 5, "start": 10, "stop": 20}}), {"u": 2})
    assert run.at([20, 9.99, 10, 15])[["u", "x"]].to_numpy() == pytest.approx(
        np.array([[0, 20], [0, 0], [2, 0], [2, 10]])
    )
    assert np.trapezoid(run.controls["u"], run.controls.index) == pytest.approx(20)


def test_a_series_for_a_held_control_is_stepwise():
    problem = counter(horizon=14, controls={"u": {"min": 0, "max": 5, "hold": 7}})
    assert ec.simulate(problem, {"u": pd.Series([1, 3], index=[0, 7])}).states["x"].iloc[-1] == pytest.approx(28)


def test_a_stiff_model():
    matrix = np.array([[-1e7, 1.0], [1e7, -1.1]])
    problem = ec.Problem(
        horizon=50, states={"a": 1, "b": 0}, derivatives={"a": "b - 1e7 * a", "b": "1e7 * a - 1.1 * b"}
    )
    assert ec.simulate(problem).at([20]).to_numpy()[0] == pytest.approx(expm(20 * matrix)[:, 0], rel=1e-6)


def test_a_deep_trough_keeps_its_relative_accuracy():
    problem = ec.Problem(horizon=400, states={"I": 1e-9}, derivatives={"I": "(-0.4 if t < 200 else 0.4) * I"})
    assert ec.simulate(problem).at([200, 400])["I"].to_numpy() / [1e-9 * np.exp(-80), 1e-9] == pytest.approx(
        1, rel=1e-7
    )


@given(beta=between(0.1, 3), population=between(1, 1e9), u=between(0, 0.9))
def test_flows_conserve_heads_and_the_sir_invariant(beta, population, u):
    states = ec.simulate(sir(parameters={"beta": beta, "N": population}), {"u": u}).states / population
    assert states.sum(axis=1).to_numpy() == pytest.approx(1, rel=1e-9)
    assert np.log(states["S"] / 0.999).to_numpy() == pytest.approx(
        -(1 - u) * beta / 0.2 * states["R"].to_numpy(), abs=1e-7
    )


def test_replaying_a_solution():
    solution = solved("prison_screening")
    assert ec.simulate(solution.problem, solution).cost == pytest.approx(solution.cost, rel=1e-9)
    assert ec.simulate(solution.problem, solution.controls).cost == pytest.approx(solution.cost, rel=1e-5)
    other = solution.problem.with_parameters(beta="1/2000")
    assert ec.simulate(other, solution).cost > ec.solve(other).cost > solution.cost
    shorter = ec.simulate(solution.problem.replace(horizon=50), solution)
    assert shorter.at([49]).to_numpy() == pytest.approx(solution.at([49]).to_numpy())
    assert pickle.loads(pickle.dumps(solution)).at([49]).equals(solution.at([49]))


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"w": 1}, "unknown control"),
        ({"u": 6}, "outside its bounds"),
        ({"u": "x"}, "only t, parameters"),
        ({"u": pd.Series([1, 1], index=[0, 9])}, "not the horizon"),
        ({"u": lambda t: None}, "not a number"),
        (3, "expected a mapping"),
    ],
)
def test_bad_controls(controls, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.simulate(counter(), controls)


def test_times_outside_the_run_are_refused():
    with pytest.raises(ec.ProblemError, match="outside this run"):
        ec.simulate(counter()).at([400])


@pytest.mark.parametrize("run", [ec.simulate, ec.solve])
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flows": {"odd": {"from": "I", "rate": "sqrt(30 - t) / 100"}}}, r"flows.odd is NaN or infinite at t = 30"),
        (
            {"flows": {"odd": {"from": "S", "rate": "share"}}, "definitions": {"share": "R / (R * S)"}},
            r"flows.odd \(through definitions.share\) is NaN .* t = 0, where R = 0",
        ),
        (
            {"flows": {"doses": {"from": "S", "to": "R", "flux": 0.05}}},
            "flows.doses drives the compartment 'S' negative",
        ),
        ({"derivatives": {"R": "R^2 + 1"}}, "'R' grows without bound at t = 1.5"),
        ({"minimize": {"odd": "integral(log(30 - t) * u)"}}, "minimize.odd is NaN or infinite at t = 30"),
    ],
)
def test_breakdowns_name_the_flow_and_the_time(run, keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        run(sir(**keys))


def test_jumps_too_dense_to_find_are_refused():
    with pytest.raises(ec.ProblemError, match="too often"):
        ec.simulate(counter(derivatives={"x": "1 if sin(1e6 * t) > 0 else 0"}))
