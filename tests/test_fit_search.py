"""The search for the best fit, and what a fit says of itself. The optima are SciPy's, on models written out here."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import outside_data, sir
from scipy.integrate import odeint
from scipy.optimize import least_squares

import epicontrol as ec

FILES = Path(__file__).parent / "faults" / "fits"
SIR, RATES, INCIDENCE = ec.load("sir"), ["beta", "gamma"], {"cases": "integral(infection)"}
DAYS = np.arange(4.0, 64, 4)


def outbreak(times, beta, gamma, size=1000, seed=1):
    """S and I at these times. `beta` may be a function of time."""

    def rates(y, t):
        infection = (beta(t) if callable(beta) else beta) * y[0] * y[1] / size
        return -infection, infection - gamma * y[1]

    return odeint(rates, [size - seed, seed], [0, *times], rtol=1e-11, atol=1e-11, mxstep=50_000)[1:].T


def said(result, text):
    return any(text in message for message in result.warnings)


def test_a_start_that_is_far_off_reaches_the_optimum():
    data = pd.read_csv(FILES / "plain.csv")
    best = least_squares(lambda values: outbreak(data["day"], *values)[1] - data["ill"], [0.5, 0.2])
    result = ec.fit(SIR.with_parameters(beta=50), data, {"ill": "I"}, RATES)
    assert [*result.estimates, result.deviance] == pytest.approx([*best.x, 2 * best.cost], rel=1e-5)
    assert not result.warnings


def test_a_failed_search_is_not_blamed_on_the_data():
    result = ec.fit(
        SIR.with_parameters(beta=1e-9), FILES / "plain.csv", {"ill": "I"}, "beta", bounds={"beta": (0, 1e-8)}
    )
    assert said(result, "the search failed") and not said(result, "cannot identify")
    with pytest.raises(ec.SolveError, match="the search failed"):
        result.samples()


@pytest.mark.parametrize(("beta", "gamma"), [(100, 0.01), (0.01, 100)])
def test_the_school_and_eyam_from_a_hundred_times_off(beta, gamma):
    school = SIR.with_parameters(N=763, beta=1.67 * beta, gamma=0.44 * gamma)
    result = ec.fit(school, outside_data("influenza_england_1978_school.csv"), {"in_bed": "I"}, RATES, "1978-01-21")
    assert result.estimates.tolist() == pytest.approx([1.66923, 0.44345], abs=1e-5)
    data = pd.read_csv(outside_data("eyam_1666.csv"))
    best = least_squares(lambda x: np.ravel(outbreak(data["time"], *x, 261, 7).T - data[["S", "I"]]), [4, 3])
    eyam = SIR.with_parameters(N=261, I0=7, beta=4.6 * beta, gamma=2.8 * gamma)
    assert ec.fit(eyam, data, {"S": "S", "I": "I"}, RATES).estimates.tolist() == pytest.approx(best.x, rel=1e-5)


def test_yap_from_the_shipped_values():
    data, observe = outside_data("dengue_yap_2011.csv"), {"value": "integral(infection)"}
    assert round(ec.fit(SIR, data, observe, [*RATES, "N", "I0"], likelihood="poisson").deviance, 2) <= 229.81


def test_the_better_of_two_optima_is_found_and_the_intervals_hold_both():
    result = ec.fit(SIR, FILES / "two_optima.csv", INCIDENCE, [*RATES, "N", "I0"], likelihood="poisson")
    assert result.deviance == pytest.approx(23.64, abs=0.005)
    assert result.rivals.iloc[0][["beta", "N", "deviance"]].tolist() == pytest.approx([0.071, 1023, 24.55], rel=0.01)
    assert said(result, "rival optimum") and said(result, "ridge")
    for name, values in {"beta": [0.071, 0.24, 0.365], "N": [1023, 2000, 2901]}.items():
        assert pd.Series(values).between(*result.intervals.loc[name]).all()


def test_mirror_images_are_rivals_and_share_the_samples(tmp_path):
    problem = ec.Problem(horizon=9, parameters={"a": 0.3}, states={"x": 1}, derivatives={"x": "-a^2 * x"})
    times = np.arange(1.0, 9)
    data = {"t": times, "x": np.exp(-0.25 * times) + 0.01 * (-1) ** times}
    result = ec.fit(problem, data, {"x": "x"}, "a", bounds={"a": (-2, 2)})
    assert [result.estimates["a"], *result.rivals["a"]] == pytest.approx([0.5, -0.5], rel=0.01)
    assert result.intervals.loc["a"].tolist() == pytest.approx([-0.51, 0.51], abs=0.01)
    assert (result.samples(1000)["a"] < 0).mean() == pytest.approx(0.5, abs=0.05)
    result.save(tmp_path)
    assert json.loads((tmp_path / "fit.json").read_text())["rivals"][0]["a"] == pytest.approx(-0.5, rel=0.01)


def test_a_change_point_is_found_from_a_poor_start():
    problem = ec.load(FILES / "change_point.toml").with_parameters(I0=10000, tc=60)
    result = ec.fit(problem, FILES / "change_point.csv", INCIDENCE, ["b1", "b2", "tc", "I0"])
    assert result.estimates.tolist() == pytest.approx([0.435, 0.122, 13.1, 57.5], rel=0.005)


def test_values_at_which_the_model_breaks_are_passed_over():
    """The root is undefined for k > 1, and the data ask for a rate that it cannot give."""
    problem = ec.Problem(
        horizon=9, parameters={"k": 0.2, "x0": 3}, states={"x": "x0"}, derivatives={"x": "-(1 + sqrt(1 - k)^3) * x"}
    )
    times = np.linspace(0.2, 1.4, 7)
    exact = ec.fit(problem, {"t": times, "x": np.exp(-1.125 * times)}, {"x": "x"}, ["k", "x0"])
    assert exact.estimates.tolist() == pytest.approx([0.75, 1], rel=1e-6)
    slow, shape = np.exp(-0.8 * times), np.exp(-times)
    beyond = ec.fit(problem, {"t": times, "x": slow}, {"x": "x"}, ["k", "x0"], starts=1)
    assert beyond.estimates.tolist() == pytest.approx([1, slow @ shape / (shape @ shape)], rel=1e-4)
    assert said(beyond, "the estimate of k lies at")


def test_early_growth_is_followed_along_its_ridge():
    early = SIR.with_parameters(N=1e9, I0=30)
    result = ec.fit(early, FILES / "early.csv", {"ill": "I"}, RATES)
    assert result.estimates.tolist() == pytest.approx([100.77, 100.31], abs=0.01)
    days = np.arange(1.0, 11)
    data = {"day": days, "ill": np.random.default_rng(0).poisson(30 * np.exp(0.3 * days))}
    assert said(ec.fit(early, data, {"ill": "I"}, RATES, likelihood="poisson", starts=1), "beta, gamma lie on a ridge")


def test_an_estimate_on_its_bound_says_so():
    result = ec.fit(SIR, FILES / "plain.csv", {"ill": "I"}, RATES, bounds={"gamma": (0.1, 0.2)}, starts=1)
    assert said(result, "gamma lies on its upper bound, 0.2") and result.intervals.loc["gamma", "upper"] == 0.2


def test_a_series_must_cover_the_data_unless_only_the_cost_uses_it():
    problem = ec.load(FILES / "past_series.toml")
    with pytest.raises(ec.ProblemError, match=r"series\.m: it ends at t = 10 and does not cover the data"):
        ec.fit(problem, FILES / "past_series.csv", {"ill": "I"}, "beta")
    priced = SIR.replace(horizon=10, series=problem.series, minimize={"cases": "integral(m * infection)"})
    data = {"day": DAYS, "ill": outbreak(DAYS, 0.6, 0.2)[1]}
    assert ec.fit(priced, data, {"ill": "I"}, "beta", starts=1).estimates["beta"] == pytest.approx(0.6)


def test_cumulative_counts_warn_of_narrow_intervals_and_their_differences_do_not():
    problem, data = SIR.with_parameters(N=5000, I0=5), pd.read_csv(FILES / "cumulative.csv")
    assert said(ec.fit(problem, data, {"cum": "N - S"}, RATES, starts=1), "so the intervals are too narrow")
    data["cases"] = np.diff(data["cum"], prepend=5)
    assert not ec.fit(problem, data[["day", "cases"]], INCIDENCE, RATES, likelihood="poisson", starts=1).warnings


@pytest.mark.parametrize(
    ("control", "given", "course"),
    [
        ({"off": "cut"}, None, lambda t: 0.3),
        ({"off": "cut", "start": 22}, {"u": 0.6}, lambda t: 0.3 if t < 22 else 0.6),
        ({"off": "cut", "start": 22}, {"u": pd.Series([0.6, 0.6], [0, 60])}, lambda t: 0.3 if t < 22 else 0.6),
        ({}, {"u": "cut if t > 22 else 0"}, lambda t: 0.3 * (t > 22)),
        ({}, {"u": "2 * cut * t / 60"}, lambda t: t / 100),
    ],
)
def test_a_parameter_moves_within_a_control(control, given, course):
    problem = sir(parameters={"cut": 0.1}, controls={"u": {"min": 0, "max": 0.9} | control})
    data = {"day": DAYS, "ill": outbreak(DAYS, lambda t: 0.5 * (1 - course(t)), 0.2, 1, 1e-3)[1]}
    result = ec.fit(problem, data, {"ill": "I"}, "cut", controls=given, starts=1)
    assert result.estimates["cut"] == pytest.approx(0.3, rel=1e-5)


def test_the_time_in_a_control_is_scanned_and_its_level_kept_within_bounds():
    problem = sir(parameters={"cut": 0.1, "day": 200}, controls={"u": {"min": 0, "max": 0.5}})
    data = {"day": DAYS, "ill": outbreak(DAYS, lambda t: 0.5 if t < 14 else 0.24, 0.2, 1, 1e-3)[1]}
    result = ec.fit(problem, data, {"ill": "I"}, ["cut", "day"], controls={"u": "cut if t > day else 0"}, starts=2)
    assert result.estimates.tolist() == pytest.approx([0.5, 14], rel=0.1)
    assert said(result, "cut lies on its upper bound, 0.5")


def test_elements_of_a_group_and_of_its_controls():
    problem = ec.Problem(
        horizon=9,
        groups={"age": ["young", "old"]},
        parameters={"k[age]": [50, 0.001]},
        controls={"u[age]": {"min": 0, "max": 100, "off": "k[age]"}},
        states={"x[age]": 1},
        derivatives={"x[age]": "-u[age] * x[age]"},
    )
    times = np.arange(1.0, 6)
    data = {"t": times, "a": np.exp(-0.5 * times), "b": np.exp(-0.1 * times)}
    result = ec.fit(problem, data, {"a": "x[young]", "b": "x[old]"}, ["k[young]", "k[old]"])
    assert result.estimates.tolist() == pytest.approx([0.5, 0.1])
