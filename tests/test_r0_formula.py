"""R0 in closed form, against published formulas and against `r0`."""

import warnings

import pytest
import sympy as sp
from helpers import between, case, fault, sir
from hypothesis import given, settings

import epicontrol as ec

DEMOGRAPHY = {"death": {"from": ["S", "I", "R"], "rate": "mu"}}


def value(formula, problem, **controls):
    values = {**problem.parameter_values, **controls}
    return float(formula.xreplace({symbol: sp.Float(values[symbol.name]) for symbol in formula.free_symbols}))


def without_warning(problem):
    with warnings.catch_warnings(action="error", category=ec.EpicontrolWarning):
        return ec.r0_formula(problem)


def test_dengue_has_the_published_formula():
    alpha, k, B, beta_hm, beta_mh, phi = sp.symbols("alpha k B beta_hm beta_mh phi")
    mu_m, c_m, eta_h, mu_h, eta_A, mu_A, c_A = sp.symbols("mu_m c_m eta_h mu_h eta_A mu_A c_A")
    M = phi * eta_A - (mu_m + c_m) * (eta_A + mu_A + c_A)
    square = alpha * k * B**2 * beta_hm * beta_mh * M / (phi * (mu_m + c_m) ** 2 * (eta_h + mu_h))
    assert without_warning(case("dengue")) == sp.sqrt(square)


@pytest.mark.parametrize(
    ("problem", "changes", "controls"),
    [
        (case("tuberculosis"), {"beta1": 200}, {"u1": 0.3, "u2": 0.6}),  # the other strain leads
        (case("lajmanovich_yorke"), {"alpha[core]": 0.3}, {}),
        (case("host_vector"), {"H": 700}, {"nets": 0.4, "spray": 0.2}),
        (fault("chitnis_fractions"), {"gh": 0.01}, {}),
        (fault("virion_uptake"), {"k": 1e-4}, {}),
    ],
    ids=["two strains", "two groups", "vector", "quadratic", "derivatives"],
)
def test_it_agrees_with_r0_at_other_values(problem, changes, controls):
    other = problem.with_parameters(**changes)
    assert value(without_warning(problem), other, **controls) == pytest.approx(ec.r0(other, controls), rel=1e-8)


def test_a_term_that_is_zero_at_the_problems_values_is_kept():
    flows = {
        "birth": {"to": "S", "flux": "mu * N"},
        "death": {"from": ["S", "I", "R", "V"], "rate": "mu"},
        "vaccination": {"from": "S", "to": "V", "rate": "v"},
        "leak": {"from": "V", "to": "I", "rate": "(1 - efficacy) * max(1 - 2 * u, 0.1) * beta * I / N"},
    }
    problem = sir(
        parameters={"mu": 0.01, "v": 0, "efficacy": 1}, states={"S": 0.9, "I": 0.1, "R": 0, "V": 0}, flows=flows
    )
    formula = without_warning(problem)

    @settings(max_examples=8)
    @given(between(0.001, 0.1), between(0, 1), between(0, 0.9))
    def check(v, efficacy, u):
        share = v / (0.01 + v)
        expected = 0.5 / 0.21 * ((1 - u) * (1 - share) + (1 - efficacy) * max(1 - 2 * u, 0.1) * share)
        assert value(formula, problem, v=v, efficacy=efficacy, u=u) == pytest.approx(expected)

    check()


def test_rickers_law_of_births():
    flows = DEMOGRAPHY | {"birth": {"to": "S", "flux": "b * S * exp(-S / K)"}}
    beta, gamma, mu, b, K, N, u = sp.symbols("beta gamma mu b K N u")
    formula = without_warning(sir(parameters={"mu": 0.1, "b": 0.4, "K": 2}, flows=flows))
    assert formula in [sign * K * beta * (1 - u) * sp.log((b / mu) ** sign) / (N * (gamma + mu)) for sign in (1, -1)]


def test_proportionate_mixing_has_a_formula_for_any_number_of_groups():
    problem = case("age_groups").replace(definitions={"force[age]": "q * C[age, age] * sum(I[j] / N[j] for j in age)"})
    other = problem.with_parameters(**{"C[65+,65+]": 9})
    with pytest.warns(ec.EpicontrolWarning, match=r"holds with v\[0-19\] = 0"):
        assert value(ec.r0_formula(problem), other) == pytest.approx(ec.r0(other))


def test_values_that_the_formula_needs_are_named():
    balanced = sir(
        parameters={"mu": 0.01, "b": 0.01}, flows=DEMOGRAPHY | {"birth": {"to": "S", "flux": "b * (S + I + R)"}}
    )
    with pytest.warns(ec.EpicontrolWarning, match="holds with mu = 0.01, b = 0.01, and not in general"):
        assert value(ec.r0_formula(balanced), balanced, u=0) == pytest.approx(0.5 / 0.21)


def test_a_case_that_other_values_could_change_is_warned_of():
    problem = sir(
        parameters={"cap": 0.93}, flows={"infection": {"from": "S", "to": "I", "flux": "beta * I * min(S, cap)"}}
    )
    with pytest.warns(ec.EpicontrolWarning, match="depends on which case"):
        ec.r0_formula(problem)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (case("age_groups"), "no closed form.*degree 3"),
        (sir(flows={"birth": {"to": "S", "flux": "exp(-S) - gamma * S"}}), "no closed form.*'S' could not be solved"),
        (case("prison_screening"), "imports infection"),
        (sir(parameters={f"p{place}": 1 for place in range(500)}), "too many parameters"),
    ],
    ids=["cubic", "transcendental", "none", "large"],
)
def test_it_says_why_there_is_none(problem, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.r0_formula(problem)


def test_a_class_that_dies_out_at_these_values_only_is_named():
    problem = ec.Problem(
        horizon=10,
        infected=["I"],
        parameters={"K": 1, "d": 1.2, "beta": 0.9, "gamma": 0.3},
        states={"S": 0.5, "I": 0.01, "P": 0.2},
        derivatives={
            "S": "S * (1 - S / K) - beta * S * I - S * P",
            "I": "beta * S * I - gamma * I",
            "P": "(S - d) * P",
        },
    )
    with pytest.warns(ec.EpicontrolWarning, match="'P' dies out"):
        assert value(ec.r0_formula(problem), problem) == pytest.approx(3)
    assert without_warning(problem.with_parameters(d=0.5)).has(sp.Symbol("d"))
