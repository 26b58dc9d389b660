import numpy as np
import pytest
from helpers import fault, solved
from scipy import stats

import epicontrol as ec


def test_the_yule_process_is_geometric():
    problem, p = ec.load("yule"), np.exp(-2)
    exact = ec.master_equation(problem, times=[2])
    assert exact.probabilities("I").loc[2, 1:40].to_numpy() == pytest.approx(stats.geom.pmf(range(1, 41), p), abs=1e-9)
    assert exact.mean.loc[2, "I"] == pytest.approx(1 / p)
    counts = ec.simulate_stochastic(problem, runs=4000, times=[2]).counts[:, -1, 0]
    edges = np.array([0, 1, 2, 4, 7, 11, 18, 1e9])
    assert stats.chisquare(np.histogram(counts, edges + 0.5)[0], 4000 * np.diff(stats.geom.cdf(edges, p))).pvalue > 0.01


def test_the_stochastic_si_epidemic_lags_the_deterministic_one():
    problem = ec.load("si")
    assert ec.master_equation(problem, times=[3]).mean.loc[3, "I"] == pytest.approx(8.600047, abs=5e-7)
    assert ec.simulate(problem).at([3])["I"].item() == pytest.approx(10.277734, abs=5e-7)
    counts = ec.simulate_stochastic(problem, runs=5000, times=[3]).counts[:, -1, 1]
    assert counts.mean() == pytest.approx(8.600047, abs=3 * stats.sem(counts))


@pytest.mark.slow
def test_early_extinction_is_one_over_r0():
    ensemble = ec.simulate_stochastic(ec.load("sir"), runs=2000)
    assert ensemble.early_extinction() == pytest.approx(0.4, abs=0.035)
    assert (ensemble.counts.sum(axis=2) == 1000).all()
    assert (ensemble.quantile(0.05) <= ensemble.quantile(0.95)).all(axis=None)
    assert len(ensemble.plot().axes) == 3


def test_runs_are_seeded():
    first, again, other = (ec.simulate_stochastic(ec.load("si"), runs=20, seed=seed).counts for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


@pytest.mark.slow
def test_rates_that_vary_in_time():
    problem = ec.load("aids_progression").replace(states={"x": 30, "y": 0})
    survival = np.exp(-0.03 * 8**2 / 2)
    exact = ec.master_equation(problem, times=[8])
    assert exact.probabilities("x").loc[8].to_numpy() == pytest.approx(
        stats.binom.pmf(range(31), 30, survival), abs=1e-9
    )
    counts = ec.simulate_stochastic(problem, runs=3000, times=[8]).counts[:, -1, 0]
    assert counts.mean() == pytest.approx(30 * survival, abs=3 * stats.sem(counts))
    assert exact.plot("x").get_ylabel() == "probability"


@pytest.mark.slow
def test_under_a_solved_policy_both_methods_agree():
    problem, policy = ec.load("sir").with_parameters(N=25), solved("sir")
    exact = ec.master_equation(problem, policy, times=[20]).mean.loc[20]
    counts = ec.simulate_stochastic(problem, policy, runs=3000, times=[20]).counts[:, -1]
    assert (np.abs(counts.mean(axis=0) - exact) < 3 * stats.sem(counts)).all()
    assert exact["S"] < 0.7 * ec.master_equation(problem, times=[20]).mean.loc[20, "S"]


@pytest.mark.parametrize("method", [ec.simulate_stochastic, ec.master_equation])
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (ec.load("tuberculosis"), "not a jump process"),
        (ec.load("prevalence_cap"), "whole heads"),
        (ec.load("sir").with_parameters(N=1e9), "too long|configurations"),
        (ec.load("sis").with_parameters(alpha=-0.01), "flows.recovery: its flux is -0.01"),
    ],
)
def test_refusals(method, problem, message):
    with pytest.raises(ec.ProblemError, match=message):
        method(problem)


@pytest.mark.parametrize(
    ("rate", "exposure"),
    [
        ("0.05 * (1 + cos(2 * pi * t / 12))", 0.6),
        ("exp(-pi * ((t - 3.3) / 0.01)^2) / 0.01", 1),
        ("max(cos(2 * pi * t / 12), 0) / 10", 1.2 / np.pi),
    ],
)
def test_rates_that_are_zero_most_of_the_time(rate, exposure):
    problem = fault("seasonal_jumps").replace(flows={"infection": {"from": "S", "to": "I", "rate": rate}})
    risk = 1 - np.exp(-exposure)
    probabilities = ec.master_equation(problem, times=[12]).probabilities("I").loc[12]
    assert probabilities.to_numpy() == pytest.approx(stats.binom.pmf(range(11), 10, risk), abs=1e-9)
    counts = ec.simulate_stochastic(problem, runs=1000, times=[12]).counts[:, -1, 1]
    assert counts.mean() == pytest.approx(10 * risk, abs=3 * stats.sem(counts))
