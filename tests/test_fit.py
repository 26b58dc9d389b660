import numpy as np
import pandas as pd
import pytest
from helpers import outside_data, sir
from scipy import stats
from scipy.optimize import minimize, minimize_scalar

import epicontrol as ec
from epicontrol._studies.fitting.curvature import bartlett_factors, corrected_quantiles
from epicontrol._studies.fitting.deviance import Deviance, Scale, Trial
from epicontrol._studies.fitting.estimation import estimate, first_dispersion
from epicontrol._studies.fitting.likelihood import likeliest_dispersion
from epicontrol._studies.fitting.prediction import Predictor

SCHOOL = ec.load("sir").with_parameters(N=763)
DAYS = np.arange(2.0, 62, 2)
TOWN = ec.load("sir").with_parameters(N=20_000, I0=10)
TRUTH = ec.simulate(TOWN).at([0, *DAYS])
CASES = -np.diff(TRUTH["S"])


def test_the_boarding_school():
    result = ec.fit(
        SCHOOL,
        outside_data("influenza_england_1978_school.csv"),
        observe={"in_bed": "I"},
        estimate=["beta", "gamma"],
        start="1978-01-21",
    )
    assert result.estimates.tolist() == pytest.approx([1.66923, 0.44345], abs=1e-5)
    assert result.deviance == pytest.approx(4121.94, abs=0.01)


def test_eyam_lands_near_the_stochastic_estimate():
    problem = ec.load("sir").with_parameters(N=261, I0=7, beta=4, gamma=3)
    result = ec.fit(problem, outside_data("eyam_1666.csv"), {"S": "S", "I": "I"}, ["beta", "gamma"])
    assert (result.estimates["beta"] / 261, result.estimates["gamma"]) == pytest.approx((0.0212, 3.39), rel=0.25)


def test_gradients_are_exact_also_through_jumps_and_initial_values():
    problem = sir(
        parameters={"lock": 20.3, "rho": 0.4},
        flows={"infection": {"from": "S", "to": "I", "rate": "beta * I * (1 if t < lock else 0.3)"}},
    )
    names, times = ["beta", "lock", "seed", "rho"], np.array([10.0, 25, 40])
    predictor = Predictor(problem, {"a": "rho * I", "b": "rho * integral(infection)"}, names, None, 40)
    values = problem.parameter_values[names].to_numpy()
    exact = predictor(values, times - 7, times)[1](True)
    for place, step in enumerate(1e-4 * np.diag(values)):
        high, low = (predictor(values + sign * step, times - 7, times)[0] for sign in (1, -1))
        assert exact[..., place] == pytest.approx((high - low) / (2 * step[place]), rel=1e-4, abs=1e-9)


def test_uneven_reporting_intervals_and_missing_values():
    days = np.array([7.0, 14, 15, 22, 23, 30, 45])
    cases = -np.diff(ec.simulate(TOWN).at([0, *days])["S"])
    cases[3] = np.nan
    data = pd.DataFrame({"date": pd.Timestamp("2020-03-01") + pd.to_timedelta(days, "D"), "cases": cases})
    result = ec.fit(
        TOWN.with_parameters(beta=2, gamma=1), data, {"cases": "integral(infection)"}, ["beta", "gamma"], "2020-03-01"
    )
    assert result.estimates.tolist() == pytest.approx([0.5, 0.2], rel=1e-6)
    assert ec.solve(result.problem).cost == pytest.approx(ec.solve(TOWN).cost, rel=1e-5)
    assert len(result.plot().axes) == 1


def test_poisson_estimates_maximise_the_likelihood():
    counts = np.random.default_rng(0).poisson(CASES)
    result = ec.fit(
        TOWN,
        pd.DataFrame({"day": DAYS, "n": counts}),
        {"n": "integral(infection)"},
        ["beta", "gamma"],
        likelihood="poisson",
    )

    def surprise(values):
        mean = -np.diff(ec.simulate(TOWN.with_parameters(beta=values[0], gamma=values[1])).at([0, *DAYS])["S"])
        return -stats.poisson.logpmf(counts, mean).sum()

    assert result.estimates.tolist() == pytest.approx(
        minimize(surprise, [0.5, 0.2], method="Nelder-Mead", tol=1e-6).x, rel=1e-4
    )
    spread = result.samples(4000).std().to_numpy()
    assert 2 * 1.96 * spread == pytest.approx(np.diff(result.intervals)[:, 0], rel=0.05)
    for beta in result.intervals.loc["beta"]:
        refitted = minimize_scalar(lambda gamma, beta=beta: surprise([beta, gamma]), bounds=(0.15, 0.25)).fun
        assert 2 * (refitted - surprise(result.estimates.tolist())) == pytest.approx(stats.chi2.ppf(0.95, 1), rel=0.01)


def wave(values, is_rough):
    """The reports of a logistic outbreak with this rate and size, and their derivatives: a model that costs nothing."""
    rate, size = values
    since = DAYS[::2] - 30
    shape = 1 / np.cosh(rate * since / 2) ** 2
    slopes = np.column_stack([-size * shape * since * np.tanh(rate * since / 2), shape])
    return size * shape, lambda _: slopes


@pytest.mark.parametrize(
    ("likelihood", "draw"),
    [
        ("least_squares", lambda rng, mean: rng.normal(mean, 20)),
        ("poisson", lambda rng, mean: rng.poisson(mean)),
        ("negative_binomial", lambda rng, mean: rng.negative_binomial(5, 5 / (5 + mean))),
    ],
)
def test_intervals_cover_the_truth_at_their_stated_rate(likelihood, draw):
    """At a level of 70%, where a wrong width shows sooner. The two parameters' hits are not independent."""
    rng, truth, hits = np.random.default_rng(1), np.array([0.15, 300]), np.zeros(2, int)
    scale, limits = Scale(np.ones(2, bool), truth), np.array([[0, 0], [np.inf, np.inf]])
    for _ in range(75):
        data = draw(rng, wave(truth, False)[0]).astype(float)
        deviance = Deviance(wave, data, scale, limits, first_dispersion(likelihood))
        with np.errstate(all="ignore"):
            low, high = estimate(deviance, np.zeros(2), {}, 1, 0.7).ends
        hits += (low <= 0) & (high >= 0)
    assert min(stats.binomtest(count, 75, 0.7).pvalue for count in hits) > 0.02


def test_the_dispersion_allows_for_the_fitted_means():
    """With a mean for each pair of counts, plain maximum likelihood finds half the dispersion."""
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + 500), (400, 2))
    means, slopes = np.repeat(counts.mean(axis=1), 2), np.repeat(np.eye(400), 2, axis=0)
    assert likeliest_dispersion(counts.ravel(), means, slopes) == pytest.approx(0.1, rel=0.15)
    assert likeliest_dispersion(means.round(), means, slopes) == 0


def test_bartletts_factor_for_a_mean_that_lies_on_a_circle():
    """The gain of fitting its angle to a normal pair (x, y) is known, so its mean can be simulated."""
    radius = 4.0

    def circle(angle, is_rough):
        cos, sin = np.cos(angle[0]), np.sin(angle[0])
        return radius * np.array([cos, sin]), lambda _: radius * np.array([[-sin], [cos]])

    scale, limits = Scale(np.zeros(1, bool), np.ones(1)), np.array([[-np.inf], [np.inf]])
    deviance = Deviance(circle, np.zeros(2), scale, limits, None)
    x, y = np.random.default_rng(0).normal(size=(2, 400_000))
    gain = 2 * radius * (np.hypot(radius + x, y) - radius - x)
    factor = bartlett_factors(deviance, np.zeros(1), np.array([[radius**-2]]))[0]
    assert factor - 1 == pytest.approx((gain - y**2).mean(), rel=0.2)


def test_intervals_keep_their_level_beside_a_second_valley():
    """The means lie on two parallel lines, 2 apart. The truth is at 0 on the first, far from the second's values."""

    def lines(values, is_rough):
        return np.array([values[0] % 100, 2.0 * (values[0] > 100)]), lambda _: np.array([[1.0], [0]])

    scale, limits = Scale(np.zeros(1, bool), np.ones(1)), np.array([[-np.inf], [np.inf]])
    deviance, here, there = Deviance(lines, np.zeros(2), scale, limits, None), np.array([50.0]), np.array([150.0])
    quantile = corrected_quantiles(deviance, Trial(0, here), np.eye(1), [Trial(0, there)], 0.95, np.inf)[0]
    along, across = np.random.default_rng(0).normal(size=(2, 100_000))
    rise = along**2 + np.maximum(across**2 - (across - 2) ** 2, 0)
    assert (rise < 1.96**2).mean() < 0.92 < 0.93 < (rise < quantile**2).mean() < 0.97


def test_parameters_that_enter_as_a_product_are_flagged():
    problem = sir(
        parameters={"contacts": 1.0}, flows={"infection": {"from": "S", "to": "I", "rate": "beta * contacts * I"}}
    )
    data = pd.DataFrame({"t": DAYS, "y": ec.simulate(problem).at(DAYS)["I"].to_numpy() + 1e-3 * np.sin(DAYS)})
    with pytest.warns(ec.EpicontrolWarning, match="cannot identify beta, contacts:"):
        result = ec.fit(problem, data, {"y": "I"}, ["beta", "contacts", "gamma"])
    assert result.table["identified"].tolist() == [False, False, True]
    with pytest.raises(ec.SolveError, match="arbitrary"):
        result.samples()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": {"yy": "I"}}, "unknown column 'yy'"),
        ({"observe": {"y": "J"}}, "observe: y: unknown name"),
        ({"estimate": ["bet"]}, "did you mean 'beta'"),
        ({"start": 9}, "must follow `start`"),
        ({"likelihood": "poison"}, "did you mean 'poisson'"),
    ],
)
def test_bad_requests(changes, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.fit(TOWN, pd.DataFrame({"day": DAYS, "y": CASES}), **{"observe": {"y": "I"}, "estimate": ["beta"]} | changes)


@pytest.mark.parametrize("day", [20.0, 15.0])
def test_gradients_through_jumps_that_coincide(day):
    problem = sir(
        parameters={"a": 20, "b": 20},
        controls={"u": {"min": 0, "max": 0.9, "start": "a"}},
        flows={"recovery": {"from": "I", "to": "R", "rate": "gamma if t < b else 2 * gamma"}},
    )
    predictor, times = Predictor(problem, {"ill": "I"}, ["a", "b", "beta"], {"u": 0.5}, 40), np.array([25.0, 40])
    values = np.array([day, day, day / 40])
    exact = predictor(values, times, times)[1](True)
    for place, step in enumerate(1e-4 * np.eye(3)):
        high, low = (predictor(values + sign * step, times, times)[0] for sign in (1, -1))
        assert exact[..., place] == pytest.approx((high - low) / 2e-4, rel=1e-4)
