"""Each analysis takes decisions, events and delays rightly, or refuses them by name."""

import json
import sys

import numpy as np
import pytest
from scipy.special import lambertw

import epicontrol as ec
from epicontrol._cli import main


def sis(rate="beta * I / 20", **keys):
    flows = {
        "infection": {"from": "S", "to": "I", "rate": rate},
        "recovery": {"from": "I", "to": "S", "rate": "gamma"},
    }
    base = {"horizon": 5, "infected": ["I"], "states": {"S": 18, "I": 2}, "flows": flows}
    return ec.Problem(**base | {"parameters": {"beta": 0.6, "gamma": 0.2, "tau": 2}} | keys)


ANALYSES = {
    "r0": ec.r0,
    "next_generation_matrix": ec.next_generation_matrix,
    "disease_free_state": ec.disease_free_state,
    "elasticities": ec.elasticities,
    "threshold": lambda problem: ec.threshold(problem, "beta"),
    "equilibria": ec.equilibria,
    "bifurcation": lambda problem: ec.bifurcation(problem, "beta", [0.5]),
    "phase_portrait": lambda problem: ec.phase_portrait(problem, "S", "I"),
    "simulate_stochastic": lambda problem: ec.simulate_stochastic(problem, runs=2),
    "master_equation": ec.master_equation,
}
DELAYED = "beta * I(t - tau) / 20"
DECIDED = {"rate": "beta * (1 - cut) * I / 20", "decisions": {"cut": {"min": 0, "max": 0.9}}}


@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.parametrize("timing", [{"every": 2}, {"when": "I > 5"}])
def test_events_are_refused(name, timing):
    with pytest.raises(ec.ProblemError, match=r"cannot take \[events\], such as 'cure'"):
        ANALYSES[name](sis(events={"cure": timing | {"set": {"S": "S + I", "I": 0}}}))


@pytest.mark.parametrize("name", ANALYSES)
def test_a_change_in_the_dynamics_is_refused(name):
    with pytest.raises(ec.ProblemError, match=r"cannot take change\(\)"):
        ANALYSES[name](sis("beta * (1 + change(u)) * I / 20", controls={"u": {"min": 0, "max": 1}}))


@pytest.mark.parametrize("name", ["phase_portrait", "simulate_stochastic", "master_equation", "effective_r"])
def test_delays_are_refused(name):
    with pytest.raises(ec.ProblemError, match="cannot take delays, such as that of 'I'"):
        ANALYSES.get(name, lambda problem: ec.effective_r(ec.simulate(problem)))(sis(DELAYED))


def test_a_delay_outside_the_rates_hinders_nothing():
    problem = sis(definitions={"reported": "I(t - tau)"}, minimize={"cost": "integral(reported) + I(3)"})
    assert ec.effective_r(ec.simulate(problem), 0).iloc[0] == pytest.approx(2.7)
    assert ec.master_equation(problem).mean.to_numpy() == pytest.approx(ec.master_equation(sis()).mean.to_numpy())


def test_decisions_are_off_unless_given():
    problem, given, same = sis(**DECIDED), {"cut": 0.5}, sis().with_parameters(beta=0.3)
    assert (ec.r0(problem), ec.r0(problem, given)) == pytest.approx((3, 1.5))
    assert ec.threshold(problem, "cut") == ec.threshold(problem, "cut", given) == pytest.approx(2 / 3)
    assert ec.threshold(problem, "beta", given) == pytest.approx(0.4)
    assert ec.elasticities(problem, given).to_dict() == pytest.approx({"beta": 1, "gamma": -1, "tau": 0})
    assert ec.equilibria(problem, given)[-1].state["I"] == pytest.approx(20 / 3)
    assert ec.bifurcation(problem, "cut", [0.5, 0.8]).table.query("stable")["I"].tolist() == pytest.approx([20 / 3, 0])
    assert ec.effective_r(ec.simulate(problem, given), 0).iloc[0] == pytest.approx(1.35)
    assert ec.master_equation(problem, given).mean.to_numpy() == pytest.approx(ec.master_equation(same).mean.to_numpy())
    assert ec.simulate_stochastic(problem, given, runs=5).mean.equals(ec.simulate_stochastic(same, runs=5).mean)


def test_a_threshold_stays_within_a_decisions_bounds():
    with pytest.raises(ec.SolveError):
        ec.threshold(sis(**DECIDED | {"decisions": {"cut": {"min": 0, "max": 0.5}}}), "cut")


def test_effective_r_follows_what_events_have_done():
    events = {"close": {"at": 2, "set": {"L": 0.5}}}
    run = ec.simulate(sis("beta * (1 - L) * I / 20", states={"S": 18, "I": 2, "L": 0}, events=events))
    assert ec.effective_r(run, [1, 3]).tolist() == pytest.approx(run.at([1, 3])["S"] / 20 * [3, 1.5])


def test_the_new_notation():
    problem = sis("ln(e^beta) * ceil(tau - 1.5) * I(t) / 20")
    assert ec.r0(problem) == pytest.approx(3)
    with pytest.warns(ec.EpicontrolWarning, match="change in time"):
        assert ec.r0(sis("beta * (1 + floor(t % 4)) * I / 20")) == pytest.approx(3)
    assert np.isnan(ec.elasticities(sis("beta * floor(tau) * I / 20"))["tau"])


def latent(**keys):
    derivatives = {
        "S": "mu - beta * S * I - mu * S",
        "E": "beta * S * I - onset - mu * E",
        "I": "onset - (gamma + mu) * I",
    }
    return ec.Problem(
        horizon=100,
        infected=["E", "I"],
        parameters={"beta": 0.6, "gamma": 0.2, "mu": 0.05, "tau": 4},
        states={"S": 0.9, "E": 0.05, "I": 0.01},
        definitions={"onset": "exp(-mu * tau) * beta * S(t - tau) * I(t - tau)"},
        derivatives=derivatives,
        **keys,
    )


def test_r0_with_a_fixed_latency_is_the_threshold_of_the_delayed_model():
    problem, r0 = latent(), 0.6 * np.exp(-0.2) / 0.25
    assert ec.r0(problem) == pytest.approx(r0)
    assert ec.elasticities(problem)["tau"] == pytest.approx(-0.2)
    assert (critical := ec.threshold(problem, "tau")) == pytest.approx(20 * np.log(2.4))
    assert [ec.equilibria(problem.with_parameters(tau=share * critical))[0].stable for share in (0.99, 1.01)] == [0, 1]
    free, endemic = ec.equilibria(problem)
    assert free.eigenvalues[0] == pytest.approx(lambertw(4 * 0.25 * r0 * np.exp(1)).real / 4 - 0.25, rel=1e-9)
    assert endemic.stable
    assert endemic.state["S"] == pytest.approx(1 / r0)


def test_r0_refuses_a_delayed_recovery():
    derivatives = {"S": "0.1 - 0.1 * S - beta * S * I", "I": "beta * S * I - 0.7 * beta * S(t - tau) * I(t - tau) - I"}
    with pytest.raises(ec.ProblemError, match="R0 cannot take delays other than those of new infections"):
        ec.r0(sis(flows={}, derivatives=derivatives))


def test_a_delay_makes_the_logistic_equilibrium_oscillate_beyond_half_of_pi():
    problem = ec.Problem(horizon=1, parameters={"tau": 1}, states={"x": 0.5}, derivatives={"x": "x * (1 - x(t - tau))"})
    assert ec.bifurcation(problem, "tau", [1.57, 1.571]).table.query("x > 0")["stable"].tolist() == [True, False]
    for tau in (0.01, 1, 30):
        roots = ec.equilibria(problem.with_parameters(tau=tau))[-1].eigenvalues
        exact = lambertw(-tau, np.arange(-40, 40)) / tau
        assert roots[0] == pytest.approx(lambertw(-tau) / tau, rel=1e-9)
        assert all(np.abs(exact / root - 1).min() < 1e-6 for root in roots)


def test_a_true_conserved_total_is_kept_with_delays():
    free, endemic = ec.equilibria(sis(DELAYED))
    assert (free.stable, endemic.stable, endemic.isolated) == (False, True, True)
    assert endemic.eigenvalues[0] == pytest.approx(lambertw(2 * 0.2 * np.exp(1.2)).real / 2 - 0.6)


def test_equilibria_that_depend_on_the_history_are_refused():
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "beta * I / 20"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        "waning": {"from": "R", "to": "S", "flux": "recovery(t - tau)"},
    }
    problem = sis(states={"S": 18, "I": 2, "R": 0}, flows=flows)
    with pytest.raises(ec.ProblemError, match="delays .* depends on the history"):
        ec.equilibria(problem)
    assert ec.r0(problem) == pytest.approx(3)


def test_the_analyze_command(capsys, monkeypatch, tmp_path):
    def analyze(problem, *options):
        problem.save(tmp_path / "problem.toml")
        monkeypatch.setattr(sys, "argv", ["epicontrol", "analyze", str(tmp_path / "problem.toml"), "--json", *options])
        with pytest.raises(SystemExit):
            main()
        return "".join(capsys.readouterr())

    found = json.loads(analyze(sis(**DECIDED | {"rate": f"(1 - cut) * {DELAYED}"}), "--control", "cut=0.5"))
    assert (found["r0"], [each["stable"] for each in found["equilibria"]]) == (pytest.approx(1.5), [False, True])
    assert "cannot take [events]" in analyze(sis(events={"cure": {"at": 1, "set": {"I": 0}}}))
