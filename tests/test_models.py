"""The closed forms of the sources, reached through the generic code."""

import numpy as np
import pytest
from helpers import between
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.integrate import quad

import epicontrol as ec
from epicontrol import formulas


def endemic(problem, controls=None):
    found = ec.equilibria(problem, controls)[-1]
    assert found.stable
    return found.state


@pytest.mark.parametrize("kind", ["sis", "sir"])
@given(
    A=between(5, 100),
    p=between(0.01, 0.9),
    d=between(0.01, 0.2),
    gamma=between(0.01, 0.5),
    alpha=between(0, 0.1),
    beta=between(1e-5, 1e-2),
)
def test_immigration(kind, A, p, d, gamma, alpha, beta):
    problem = ec.load(f"{kind}_immigration").with_parameters(A=A, p=p, d=d, gamma=gamma, alpha=alpha, beta=beta)
    sigma, c = beta * A - d * (d + gamma + alpha), d + alpha + gamma * (kind == "sir")
    I = (sigma + np.sqrt(sigma**2 + 4 * beta * p * d * A * c)) / (2 * beta * c)
    state = endemic(problem)
    assert (state["I"], state.sum(), state.get("R", gamma * I / d)) == pytest.approx(
        (I, (A - alpha * I) / d, gamma * I / d)
    )
    assert ec.r0(problem.with_parameters(p=0)) == pytest.approx(beta * A / (d * (d + gamma + alpha)))


@pytest.mark.parametrize("kind", ["sis", "sir"])
@given(a=between(1e-4, 1e-2), b=between(0, 0.1))
def test_a_general_contact_rate_acts_as_its_value_at_equilibrium(kind, a, b):
    problem = ec.load(f"{kind}_immigration_general").with_parameters(a=a, b=b)
    state = endemic(problem)
    constant = ec.load(f"{kind}_immigration").with_parameters(beta=a / (1 + b * state.sum()))
    assert state.tolist() == pytest.approx(endemic(constant).tolist())
    assert ec.r0(problem.with_parameters(p=0)) == pytest.approx(a / (1 + 600 * b) * 600 / 0.1)


@pytest.mark.parametrize(
    ("beta", "tau", "expected"),
    [
        (12000, 0, [158.114, 0, 568.377, 410.263, 0]),
        (12000, 0.1, [23.363, 46.725, 585.982, 515.895, 53.926]),
        (12000, 0.2, [12.132, 48.528, 587.868, 527.208, 107.868]),
        (3000, 0, [390.985, 0, 521.803, 130.818, 0]),
        (3000, 0.1, [71.007, 142.013, 557.396, 344.376, 41.538]),
        (3000, 0.2, [25, 100, 575, 450, 95]),
    ],
)
def test_prison_equilibria(beta, tau, expected):
    S, I, Q = endemic(ec.load("prison_screening").with_parameters(beta=1 / beta), {"tau": tau})
    assert [I, Q, S + I + Q, S, tau * (S + I)] == pytest.approx(expected, abs=6e-4)


@given(a=between(0.001, 0.2))
def test_aids_progression(a):
    x = ec.simulate(ec.load("aids_progression").with_parameters(a=a)).states["x"]
    assert x.to_numpy() == pytest.approx(np.exp(-a * x.index.to_numpy() ** 2 / 2))


def test_aids_figures():
    problem = ec.load("aids")
    assert ec.r0(problem) == pytest.approx(4.47826, abs=5e-6)
    assert endemic(problem).tolist() == pytest.approx([46765.73, 51870.99, 7050.43, 103741.98], abs=0.006)
    assert len(ec.equilibria(problem)) == 2


@given(v=between(0.1, 0.4), mu=between(0.01, 0.05), d=between(0.5, 2), p=between(0.2, 0.9), c=between(1.5, 5))
def test_aids_population(v, mu, d, p, c):
    state = ec.equilibria(ec.load("aids").with_parameters(v=v, mu=mu, d=d, p=p, c=c))[-1].state
    rate = 0.515 * c
    assert state.sum() == pytest.approx(
        13333.3 * rate * (mu * (v + d + mu) + v * d * (1 - p)) / (mu * (v + mu) * (rate * (d + mu) - p * v * d))
    )


@given(r0=between(1.3, 10), gamma=between(0.1, 0.5))
def test_sir(r0, gamma):
    problem = ec.load("sir").with_parameters(beta=r0 * gamma, gamma=gamma).replace(horizon=1500)
    run = ec.simulate(problem)
    assert ec.r0(problem) == pytest.approx(r0)
    assert run.evaluate("peak(I) / N") == pytest.approx(1 - (1 + np.log(0.999 * r0)) / r0)  # where S = N / R0
    assert run.evaluate("integral(infection) / N") == pytest.approx(formulas.final_size(r0, 0.999, 0.001))
    early = ec.simulate(problem.with_parameters(I0=1e-9)).at([0, 2])["I"]
    assert formulas.r0_from_growth(early[2] / early[0], 2, 1 / gamma) == pytest.approx(r0)


@given(beta=between(0.2, 2), mu=between(1e-4, 1e-2), p=between(0, 0.9))
def test_vaccination_at_birth(beta, mu, p):
    problem, r0 = ec.load("sir_vaccination").with_parameters(beta=beta, mu=mu), beta / (0.1 + mu)
    assert (ec.r0(problem), ec.threshold(problem, "p")) == pytest.approx((r0, 1 - 1 / r0))
    assume(r0 * (1 - p) > 1.01)
    state = endemic(problem, {"p": p})
    assert (formulas.r0_from_susceptible_share(state["S"]), state["I"]) == pytest.approx(
        (r0, (r0 * (1 - p) - 1) * mu / beta)
    )
    assert formulas.mean_age_at_infection(r0, mu, p) == pytest.approx(1 / (beta * state["I"]))


def test_relative_risk_in_an_age_window():
    problem = ec.load("sir_vaccination").with_parameters(mu=1 / 45, alpha=30, beta=7 * (30 + 1 / 45))

    def risk(p):
        force = problem.parameters["beta"] * endemic(problem, {"p": p})["I"]
        return quad(lambda age: (1 - p) * force * np.exp(-force * age), 18, 40)[0]

    assert formulas.relative_risk(7, 1 / 45, 0.6, (18, 40), efficacy=0.95) == pytest.approx(risk(0.57) / risk(0))
    assert formulas.relative_risk(7, 1 / 45, 0.95, (18, 40)) == 0


def test_final_size_at_the_threshold():
    assert [formulas.final_size(r0) for r0 in (0.5, 1, 2)] == pytest.approx([0, 0, 0.796812130])


@given(beta=between(0.25, 3), gamma=between(1e-3, 2))
def test_sirs_is_always_stable(beta, gamma):
    state = endemic(ec.load("sirs").with_parameters(beta=beta, gamma=gamma))
    assert (state["S"], state["I"]) == pytest.approx((200 / beta, (1000 - 200 / beta) / (1 + 0.2 / gamma)))


@given(N=st.integers(10, 1000), B=between(0.3, 2))
def test_si(N, B):
    run = ec.simulate(ec.load("si").with_parameters(N=N, beta=B / N).replace(horizon=120))
    assert (run.evaluate("peak(infection)"), run.at([np.log(N - 1) / B])["infection"].item()) == pytest.approx(
        (B * N / 4,) * 2
    )
    assert run.evaluate("integral(t * infection) / (N - 1)") == pytest.approx(np.log(N) / (B / N * (N - 1)))


@given(beta=between(2e-4, 2e-3), rate=between(0.1, 2))
def test_sis_is_logistic_and_unchecked_growth_exponential(beta, rate):
    I, ceiling = ec.simulate(ec.load("sis").with_parameters(beta=beta)).states["I"], 1000 - 0.1 / beta
    assert I.to_numpy() == pytest.approx(ceiling / (1 + (ceiling - 1) * np.exp(-beta * ceiling * I.index.to_numpy())))
    assert ec.simulate(ec.load("yule").with_parameters(**{"lambda": rate})).states["I"].iloc[-1] == pytest.approx(
        np.exp(3 * rate)
    )


@given(st.lists(between(1e-5, 6e-4), min_size=4, max_size=4))
def test_lajmanovich_yorke_threshold(entries):
    beta = np.reshape(entries, (2, 2))
    problem = ec.load("lajmanovich_yorke").with_parameters(beta=beta)
    growth = np.linalg.eigvals(np.array([[200], [1800]]) * beta.T - np.diag([0.5, 0.6])).real.max()
    assume(abs(growth) > 1e-3)
    assert (ec.r0(problem) > 1, len(ec.equilibria(problem)) == 2) == (growth > 0,) * 2


def test_host_vector_equilibrium():
    assert endemic(ec.load("host_vector")).tolist() == pytest.approx([951.6129, 3277.7778], abs=1e-4)


@given(alpha=between(0.01, 1), bites=st.lists(between(0.05, 1), min_size=6, max_size=6))
def test_uneven_biting_raises_the_host_vector_number(alpha, bites):
    g, hosts = np.reshape(bites, (2, 3)), np.array([0.2, 0.5, 0.3])
    g /= g.sum(axis=1, keepdims=True)
    pooled, problem = [0.6, 0.4] @ g, ec.load("host_vector_groups").with_parameters(alpha=alpha)
    one = ec.r0(ec.load("host_vector").with_parameters(alpha=alpha)) ** 2
    several, many = (ec.r0(problem.with_parameters(g=shares)) ** 2 for shares in ([pooled, pooled], g))
    assert (one, several) == pytest.approx((alpha * 0.2 * 5000 / (0.05 * 0.1 * 1000), one * (pooled**2 / hosts).sum()))
    assert one <= several * (1 + 1e-9) <= many * (1 + 2e-9)


@pytest.mark.parametrize("name", ["sir", "sir_vaccination", "host_vector", "host_vector_groups"])
def test_models_with_an_intervention_solve_as_they_stand(name):
    problem = ec.load(name)
    assert ec.solve(problem).cost < 0.99 * ec.simulate(problem).cost
