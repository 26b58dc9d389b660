"""Problems whose optima are known from elsewhere."""

import tomllib

import numpy as np
import pytest
from helpers import CASES, age_vaccination, solved
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import epicontrol as ec

EXPECTED = tomllib.loads((CASES / "expected.toml").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_known_optimum(name, tmp_path):
    solution = ec.solve(age_vaccination(tmp_path)) if name == "age_vaccination" else solved(name)
    assert solution.cost == pytest.approx(EXPECTED[name]["cost"], rel=EXPECTED[name]["rtol"])
    assert solution.cost == pytest.approx(sum(solution.terms.values()))
    assert max(solution.check.cost_error, solution.check.constraint_violation) <= 1e-6
    assert solution.check.optimality < 1e-4


def test_prison_scenarios():
    table = ec.compare(ec.load("prison_screening")).table
    assert table["cost"].tolist() == pytest.approx([1.0705622, 0.5553302, 0.8994023], rel=2e-6)


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("lockdown_budget", [14.180, 34.180]),
        ("prevalence_cap", [17.019, 53.723]),
        ("lowest_peak", [17.019, 53.723]),
        ("tumour", [0.2]),
    ],
)
def test_switching_times(name, times):
    assert solved(name).switching_times["u"] == pytest.approx(times, abs=2e-3)


def test_bang_bang_takes_only_its_bounds():
    assert set(solved("lockdown_budget").controls["u"]) == {0, 0.5}


@pytest.mark.parametrize(("name", "variation"), [("fishing", 2.1), ("prison_budget", 1.1), ("prevalence_cap", 1.3)])
def test_free_arcs_do_not_chatter(name, variation):
    control = solved(name).controls.iloc[:, 0]
    assert control.diff().abs().sum() < variation
    assert control.between(0, 1).all()


def test_the_control_on_a_cap_is_the_closed_form():
    run = solved("prevalence_cap").at(np.linspace(18, 53, 50))
    assert run["u"].to_numpy() == pytest.approx(1 - 0.2 / (0.6 * run["S"].to_numpy()), abs=1e-3)


@pytest.mark.parametrize(
    ("name", "quantity", "limit"),
    [
        ("prevalence_cap", "I", 0.075),
        ("dose_limit", "vaccination", 125),
        ("prison_budget", "tests", 150),
        ("bryson_denham", "x", 1 / 9),
    ],
)
def test_limits_hold_between_the_nodes(name, quantity, limit):
    solution = solved(name)
    assert solution.at(np.linspace(0, solution.final_time, 50_001))[quantity].max() == pytest.approx(limit, rel=1e-6)


def test_a_limit_holds_at_the_start_of_held_periods():
    solution = solved("age_groups")
    doses = solution.at(np.arange(0, 182, 0.25)).filter(like="vaccination").sum(axis=1)
    assert doses.max() == pytest.approx(5000, rel=1e-6)
    assert not doses[doses.index < 14].any()


def test_held_controls_change_only_between_periods():
    control = solved("lockdown_weekly").controls["u"]
    assert control.groupby(control.index // 7).nunique().max() == 1


def test_dengue_with_the_printed_biting_rate():
    problem = ec.load("dengue").with_parameters(B=0.22)
    assert ec.solve(problem).cost == pytest.approx(0.075991, abs=1e-6)
    assert ec.simulate(problem).cost == pytest.approx(0.1114, abs=5e-5)


@pytest.mark.slow
def test_dengue_with_daily_controls():
    problem = ec.load("dengue")
    daily = problem.replace(controls={name: {**control, "hold": 1} for name, control in problem.controls.items()})
    # The reference, 0.1212306, is an upper bound only: the policy found here costs 3e-6 less when simulated.
    assert 0.1212306 * (1 - 1e-5) < ec.solve(daily).cost <= 0.1212306


def test_dengue_suppression_is_confirmed_from_outside():
    solution = ec.solve(ec.load("dengue").with_parameters(gamma_D=0.997, gamma_A=0.001, gamma_L=0.001, gamma_M=0.001))
    times = np.linspace(0, 365, 3651)
    policy = CubicSpline(times, solution.at(times)[["c_A", "c_m", "alpha"]])

    def rate(t, y):
        """The paper's equations in shares, for one of the two serotypes, which are alike."""
        S, I, R, S2, I2, A, M, V, _ = y
        c_A, c_m, alpha = policy(t)
        force, biting, mu, zeta = 0.32 * 0.78 * V, 0.32 * 0.66 * (I + I2), 1 / (80 * 365), 2 / 365
        return [
            mu - (2 * force + mu) * S,
            force * S - (1 / 3 + mu) * I,
            I / 3 - (zeta + mu) * R,
            zeta * R - (force + mu) * S2,
            force * S2 - (1 / 3 + mu) * I2,
            8 * (1 - A / (3 * alpha)) * (M + 2 * V) - (0.3 + c_A) * A,
            0.12 * A - (2 * biting + 1 / 23 + c_m) * M,
            biting * M - (1 / 23 + c_m) * V,
            0.997 * (2 * I + 2 * I2) ** 2 + 0.001 * (c_A**2 + c_m**2 + (1 - alpha) ** 2),
        ]

    outside = solve_ivp(rate, (0, 365), [0.9999, 5e-5, 0, 0, 0, 3, 8.28, 0, 0], "LSODA", rtol=1e-10, atol=1e-18)
    assert solution.cost <= 0.011625
    assert outside.y[-1, -1] == pytest.approx(solution.cost, rel=1e-4)
