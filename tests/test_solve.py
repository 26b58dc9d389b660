"""The problem language and the hard regimes, each against a closed form or a second method."""

import numpy as np
import pandas as pd
import pytest
from helpers import between, regulator, sir, solved
from hypothesis import given, settings
from scipy.optimize import minimize, minimize_scalar

import epicontrol as ec


@settings(max_examples=6)
@given(horizon=between(0.5, 40))
def test_the_regulator_including_its_first_and_last_control(horizon):
    solution, t = ec.solve(regulator(horizon=horizon)), np.linspace(0, horizon, 30)
    assert solution.cost == pytest.approx(np.tanh(horizon), rel=1e-6)
    assert solution.at(t)["u"].to_numpy() == pytest.approx(-np.sinh(horizon - t) / np.cosh(horizon), abs=2e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-9])
def test_the_tolerance_is_met(tolerance):
    assert ec.solve(regulator(horizon=10), tolerance).cost == pytest.approx(np.tanh(10), rel=tolerance)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 1, "tolerance": 1e-2},
        {"degree": 3},
        {"degree": 9},
        {"mesh": 3},
        {"mesh": [0, 0.1, 2]},
        {"guess": {"u": "-exp(-t)"}},
        {"ipopt": {"mu_init": 0.1}},
    ],
)
def test_expert_options(options):
    assert ec.solve(regulator(), **options).cost == pytest.approx(np.tanh(2), rel=options.get("tolerance", 1e-6))


@pytest.mark.parametrize("constraints", [{}, {"cap": "I <= 0.05 * N"}])
@pytest.mark.parametrize(("population", "unit"), [(1e9, 1), (1, 1e6), (1e4, 1e-9)])
def test_units_do_not_change_the_policy(population, unit, constraints):
    terms = {"disease": f"integral({unit} * (I / N)^2)", "effort": f"integral({unit} * w * u^2)"}
    plain, scaled = (
        ec.solve(sir(constraints=constraints)),
        ec.solve(sir(parameters={"N": population}, minimize=terms, constraints=constraints)),
    )
    assert scaled.cost / unit == pytest.approx(plain.cost, rel=1e-6)
    assert scaled.at(range(101))["u"].to_numpy() == pytest.approx(plain.at(range(101))["u"].to_numpy(), abs=1e-4)


def test_dengue_in_fractions():
    heads, shares = solved("dengue"), ec.solve(ec.load("dengue").with_parameters(N_h=1))
    assert shares.controls.to_numpy() == pytest.approx(heads.controls.to_numpy(), abs=1e-6)


def best_held_policy(problem, periods):
    """Single shooting by SciPy over the values of a held control."""

    def cost(values):
        return ec.simulate(problem, {"u": pd.Series(values, index=periods)}).cost

    return minimize(
        lambda values: np.log(cost(values)),
        np.full(len(periods), 0.4),
        bounds=[(0, 0.9)] * len(periods),
        options={"eps": 1e-6},
    )


@pytest.mark.parametrize(
    "parameters", [{}, {"seed": 1e-9, "beta": 0.8}, {"w": 1e-5, "beta": 1.0}], ids=["plain", "seed", "suppression"]
)
@pytest.mark.slow
def test_held_controls_against_single_shooting(parameters):
    problem = sir(parameters=parameters, controls={"u": {"min": 0, "max": 0.9, "hold": 30}})
    assert ec.solve(problem).cost <= np.exp(best_held_policy(problem, [0, 30, 60, 90]).fun) * (1 + 1e-6)


def test_maximize():
    problem = regulator(minimize=None, maximize={"gain": "integral(-x^2 - u^2)"})
    solution = ec.solve(problem)
    assert (solution.cost, solution.costates["x"].iloc[0]) == pytest.approx((-np.tanh(2), -2 * np.tanh(2)), rel=1e-5)


@pytest.mark.parametrize("keys", [{}, {"controls": {"u": {"min": -1, "max": 1, "off": 0, "hold": 0.3}}}])
def test_least_time_to_stop_at_the_origin(keys):
    problem = ec.Problem(
        **{"controls": {"u": {"min": -1, "max": 1, "off": 0}}} | keys,
        horizon={"min": 0.1, "max": 10},
        states={"x": 0.81, "v": 0},
        derivatives={"x": "v", "v": "u"},
        minimize={"time": "final(t)"},
        constraints={"there": "final(x) == 0", "still": "final(v) == 0"},
    )
    solution = ec.solve(problem)
    assert (solution.final_time, solution.at([0.89, 0.91])["u"].tolist()) == (
        pytest.approx(1.8, rel=1e-4),
        pytest.approx([-1, 1], abs=1e-2),
    )


def test_a_free_end_beyond_a_jump():
    # Reaching x = 3 at the least of T + integral(u^2), with the engine twice as strong from t = 1.
    problem = regulator(
        horizon={"min": 0.2, "max": 20},
        states={"x": 0},
        derivatives={"x": "u * (1 if t < 1 else 2)"},
        minimize={"cost": "final(t) + integral(u^2)"},
        constraints={"goal": "final(x) >= 3"},
    )
    solution = ec.solve(problem)
    assert (solution.final_time, solution.cost) == pytest.approx((2.25, 3.75), rel=1e-5)


def test_start_stop_and_series():
    series = {"price": {"times": [0, 1, 4], "values": [1, 2, 2], "interpolation": "step"}}
    problem = regulator(
        horizon=4,
        series=series,
        controls={"u": {"off": 0, "start": 0.5, "stop": 3}},
        minimize={"cost": "integral(price * u^2)"},
        constraints={"goal": "final(x) == 4"},
    )
    solution = ec.solve(problem)
    assert solution.at([0.4, 0.5, 0.99, 1, 2.9, 3])["u"].tolist() == pytest.approx([0, 2, 2, 1, 1, 0], abs=1e-5)
    assert solution.switching_times["u"] == pytest.approx([0.5, 1, 3])


def test_totals_combine_nonlinearly():
    solution = ec.solve(regulator(horizon=1, minimize={"cost": "final(x)^2 + exp(integral(u^2))"}))
    assert solution.cost == pytest.approx(minimize_scalar(lambda u: (1 + u) ** 2 + np.exp(u**2)).fun, rel=1e-6)


def test_a_peak_constraint_equals_a_cap():
    costs = [
        ec.solve(sir(constraints={"cap": text})).cost
        for text in ("I <= 0.03", "peak(I) <= 0.03", "0.03 >= I", "I - 0.03 <= 0")
    ]
    assert costs == pytest.approx([costs[0]] * 4, rel=5e-6)


def test_a_limit_at_the_last_instant_and_one_that_drops():
    problem = regulator(derivatives={"x": "1 + u"}, minimize={"effort": "integral(u^2)"}, constraints={"cap": "x <= 2"})
    assert ec.solve(problem).cost == pytest.approx(0.5, rel=1e-5)
    assert ec.solve(problem.replace(constraints={"cap": "x <= (1 if 1 <= t < 1.5 else 9)"})).cost == pytest.approx(
        1.5, rel=1e-5
    )


def test_an_equality_at_every_instant():
    controls = {"u": {"min": 0, "max": 1}, "v": {"min": 0, "max": 1}}
    problem = regulator(
        controls=controls, minimize={"cost": "integral(u^2 + 3 * v^2)"}, constraints={"split": "u + v == 1"}
    )
    assert ec.solve(problem).cost == pytest.approx(1.5, rel=1e-6)


def test_a_singular_arc():
    solution = ec.solve(regulator(controls={"u": {"min": -1, "max": 1, "off": 0}}, minimize={"cost": "integral(x^2)"}))
    assert solution.cost == pytest.approx(1 / 3, rel=1e-6)
    assert solution.switching_times["u"] == pytest.approx([1], abs=1e-2)


@pytest.mark.parametrize(
    ("terms", "cost"),
    [({"a": "final(x)^2 + integral(abs(u))"}, 0.75), ({"a": "integral(max(x - 0.5, 0) + u^2 / 4)"}, 2**0.5 / 6)],
)
def test_kinks(terms, cost):
    assert ec.solve(regulator(controls={"u": {"min": -3, "max": 3, "off": 0}}, minimize=terms)).cost == pytest.approx(
        cost, rel=1e-5
    )


def test_a_stiff_model_has_the_optimum_of_its_slow_limit():
    flows = {
        "infection": {"from": "S", "to": "E", "rate": "(1 - u) * beta * I"},
        "onset": {"from": "E", "to": "I", "rate": 1e6},
    }
    stiff = sir(states={"S": 0.999, "E": 0, "I": 0.001, "R": 0}, infected=["E", "I"], flows=flows)
    assert ec.solve(stiff).cost == pytest.approx(ec.solve(sir()).cost, rel=1e-5)


def test_a_long_horizon_reaches_the_best_steady_state():
    problem = ec.load("prison_screening")
    screening = ec.solve(problem.replace(horizon=12_000)).at([4000, 8000])

    def steady_cost(tau):
        S, I, _ = ec.equilibria(problem, {"tau": tau})[0].state
        return I**2 + (tau * (S + I)) ** 2

    assert screening["tau"].tolist() == pytest.approx([minimize_scalar(steady_cost, bounds=(0.01, 1)).x] * 2, abs=1e-4)


def test_doing_nothing_can_be_optimal():
    for effort in ("integral(u)", "integral(u^2)"):
        assert ec.solve(sir(minimize={"effort": effort}, constraints={"cap": "I <= 0.9"})).cost == pytest.approx(
            0, abs=1e-9
        )


def test_a_fixed_number_of_doses_never_drives_a_compartment_negative():
    problem = sir(
        parameters={"N": 1e6},
        controls={"u": {"min": 0, "max": 0}, "doses": {"min": 0, "max": 5e4}},
        flows={"vaccination": {"from": "S", "to": "R", "flux": "doses"}},
        minimize={"cases": "integral(infection)", "price": "integral(doses) / 1e4"},
    )
    solution = ec.solve(problem)
    assert solution.evaluate("peak(-S)") <= 1
    assert solution.at([1, 99])["doses"].tolist() == [5e4, 0]


def test_several_starts_report_different_optima():
    problem = regulator(
        horizon=1,
        states={"x": 0},
        controls={"u": {"min": -2, "max": 2, "off": 0}},
        minimize={"cost": "(final(x)^2 - 1)^2 + final(x) / 4 + integral(u^2) / 10 + 1"},
    )
    with pytest.warns(ec.EpicontrolWarning, match="2 different local optima"):
        solution = ec.solve(problem, starts=4)
    truth = [
        minimize_scalar(lambda u: (u**2 - 1) ** 2 + u / 4 + u**2 / 10 + 1, bounds=side).fun
        for side in ((-2, 0), (0.3, 2))
    ]
    assert solution.local_optima == pytest.approx(truth, rel=1e-6)


def test_a_horizon_that_ends_during_growth_is_flagged():
    with pytest.warns(ec.EpicontrolWarning, match="still growing"):
        ec.solve(sir(horizon=15))
    assert not solved("dengue").warnings


def test_the_library_is_silent_and_ignores_a_stray_option_file(tmp_path, monkeypatch, capfd):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nprint_level 5\n")
    monkeypatch.chdir(tmp_path)
    assert ec.solve(regulator()).cost == pytest.approx(np.tanh(2))
    assert capfd.readouterr() == ("", "")


def test_an_absent_strain_stays_absent():
    dengue = ec.load("dengue")
    solution = ec.solve(dengue.replace(states={**dengue.states, "I2": 0}))
    gone = ["I2", "R2", "S1", "I12", "I21", "R", "Im2"]
    assert not solution.states[gone].any(axis=None)
    assert solution.cost < 0.9 * ec.simulate(solution.problem).cost


def test_a_steep_price_on_overflow_acts_as_a_cap():
    priced = ec.solve(
        sir(
            parameters={"beds": 0.05},
            minimize={"overflow": "integral(10 * max(I - beds, 0))", "effort": "integral(w * u^2)"},
        )
    )
    capped = ec.solve(sir(minimize={"effort": "integral(w * u^2)"}, constraints={"beds": "I <= 0.05"}))
    assert (priced.cost, list(priced.controls)) == (pytest.approx(capped.cost, rel=3e-6), ["u"])
    assert priced.sensitivities["beds"] == pytest.approx(capped.shadow_prices["beds"], rel=1e-3)


def test_a_kink_in_the_dynamics():
    # Effort beyond 0.25 is wasted, so the regulator's optimum is that with the bound.
    kinked = ec.solve(regulator(derivatives={"x": "max(u, -0.25)"}, controls={"u": {"min": -1, "max": 0, "off": 0}}))
    assert kinked.cost == pytest.approx(ec.solve(regulator(controls={"u": {"min": -0.25, "max": 0}})).cost, rel=1e-5)


def test_an_outbreak_imported_later_is_the_same_outbreak():
    flows = {"import": {"from": "S", "to": "I", "rate": "1e-7 if 30 <= t < 30.01 else 0"}}
    late = ec.solve(sir(horizon=180.01, parameters={"w": 1e-4, "seed": 0}, flows=flows))
    assert late.cost == pytest.approx(ec.solve(sir(horizon=150, parameters={"w": 1e-4, "seed": 1e-9})).cost, rel=1e-3)


def test_a_bound_far_beyond_use_changes_nothing():
    problem = ec.load("sir")
    assert ec.solve(problem.replace(controls={"v": {"min": 0, "max": 1e6}})).cost == pytest.approx(
        ec.solve(problem).cost, rel=1e-6
    )


def test_treatment_that_saturates_equals_a_limit_on_it():
    keys = {
        "controls": {"u": {"min": 0, "max": 0}, "v": {"min": 0, "max": 1}},
        "minimize": {"a": "integral(I + v^2 / 10)"},
    }
    saturating = sir(flows={"cure": {"from": "I", "to": "R", "flux": "min(v * I, 0.0003)"}}, **keys)
    limited = sir(
        flows={"cure": {"from": "I", "to": "R", "rate": "v"}}, constraints={"staff": "cure <= 0.0003"}, **keys
    )
    one, other = ec.solve(saturating), ec.solve(limited)
    assert one.cost == pytest.approx(other.cost, rel=3e-6)
    assert one.sensitivities["beta"] == pytest.approx(other.sensitivities["beta"], rel=1e-3)


def test_a_state_that_only_looks_positive_may_go_negative():
    # Under constant controls x only grows, and it falls only in a window too short to be sampled.
    keys = {"controls": {"u": {"min": 0, "max": 9}}, "minimize": {"cost": "final(x) + integral(u^2) / 8"}}
    problem = regulator(derivatives={"x": "u * (1 - 2 * exp(-((t - 1) / 0.02)^8))"}, states={"x": 0.01}, **keys)
    t = np.linspace(0.9, 1.1, 20_001)
    gain = np.clip(2 * np.exp(-(((t - 1) / 0.02) ** 8)) - 1, 0, None)
    assert ec.solve(problem, 1e-5).cost == pytest.approx(0.01 - np.trapezoid(2 * gain**2, t), rel=1e-4)


def test_a_guess_in_a_narrow_valley_stays_there():
    cost = "1 + (final(x) - 0.1)^2 - exp(-((final(x) - 0.475) / 0.03)^2)"
    problem = regulator(
        horizon=1, states={"x": 0}, controls={"u": {"min": 0, "max": 1, "hold": 1}}, minimize={"J": cost}
    )
    assert ec.solve(problem, guess={"u": 0.47}).cost == pytest.approx(0.1405, abs=1e-4)


@pytest.mark.parametrize("weight", [0.0015, 0.002, 0.003])
def test_a_control_that_leaves_its_bound_just_before_the_end_is_found(weight):
    problem = regulator(
        horizon=1,
        states={"x": 0},
        derivatives={"x": "-u"},
        controls={"u": {"min": -1, "max": 1, "off": 0}},
        minimize={"J": f"integral(x + {weight} * u^2)"},
    )
    # The optimum is u = min(1, (1 - t) / (2 weight)).
    assert ec.solve(problem).cost == pytest.approx(-0.5 + weight - 2 * weight**2 / 3, rel=1e-6)
