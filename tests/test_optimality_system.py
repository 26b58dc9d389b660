"""The derived conditions, against numerical optima, automatic differentiation and textbook results."""

import pickle
import re
import warnings

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from helpers import case, regulator, sir, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import epicontrol as ec
from epicontrol._model.model import Model
from epicontrol._problem.problem import equations_of


def evaluated(expression, values, **functions):
    symbols = list(expression.free_symbols)
    function = sp.lambdify(symbols, expression, [functions, "numpy"], dummify=True, docstring_limit=0)
    with np.errstate(invalid="ignore"):
        return function(*(np.asarray(values[symbol.name]) for symbol in symbols))


def along(solution, system, **multipliers):
    """Everything that the expressions name, at the times of the solution's tables."""
    costates = solution.costates.rename(columns={state: symbol.name for state, symbol in system.costates.items()})
    table = pd.concat([solution.states, solution.controls, costates], axis=1)
    return {**table, "t": table.index, **solution.problem.parameter_values, **multipliers}


def assert_adjoints_hold(solution, system, values, rel=2e-3):
    """In the integral form, since the costates are known at the times of a table."""
    times = solution.costates.index.to_numpy()
    for state, adjoint in system.adjoints.items():
        rates, costate = evaluated(adjoint, values) + 0 * times, solution.costates[state].to_numpy()
        gains = np.cumsum(np.diff(times) * (rates[1:] + rates[:-1]) / 2)
        assert gains == pytest.approx(costate[1:] - costate[0], abs=rel * np.abs(costate).max() + 1e-12), state
        assert evaluated(
            system.transversality[state], {key: np.ravel(own)[-1] for key, own in values.items()}
        ) == pytest.approx(costate[-1], abs=1e-6 * np.abs(costate).max() + 1e-12)


@pytest.mark.parametrize("name", ["dengue", "prison_screening", "tuberculosis", "host_vector_groups"])
def test_the_adjoint_equations_and_the_laws_hold_on_the_optimum(name):
    solution = solved(name)
    system = ec.optimality_system(solution.problem)
    values = along(solution, system)
    assert_adjoints_hold(solution, system, values, rel=1e-2)
    assert list(system.controls) == list(solution.controls) and not system.switching
    for control, law in system.controls.items():
        optimal = solution.controls[control].to_numpy()
        assert np.quantile(np.abs(evaluated(law, values) - optimal), 0.95) < 5e-3 * np.ptp(optimal) + 1e-6, control


def test_the_switching_function_with_a_budget_says_when_to_lock_down():
    solution = solved("lockdown_budget")
    system = ec.optimality_system(solution.problem)
    values = along(solution, system, **{system.multipliers["budget"].name: -solution.shadow_prices["budget"]})
    assert_adjoints_hold(solution, system, values)
    is_clear = np.abs(evaluated(system.switching["u"], values)) > 1e-5
    optimal = solution.controls["u"].to_numpy()
    assert is_clear.mean() > 0.8 and np.ptp(optimal[is_clear]) == pytest.approx(0.5, abs=1e-5)
    assert evaluated(system.controls["u"], values)[is_clear] == pytest.approx(optimal[is_clear], abs=1e-5)


def test_a_held_control_follows_the_mean_and_is_off_outside_its_window():
    solution = ec.solve(regulator(controls={"u": {"off": 0, "hold": 0.5, "start": 0.5}}))
    system = ec.optimality_system(solution.problem)
    values = pd.DataFrame(along(solution, system))
    for start in (0, 0.5, 1, 1.5):
        period = values.loc[start - 1e-9 : start + 0.5 + 1e-9]
        mean = lambda curve, times=period.index: np.trapezoid(curve, times) / 0.5  # noqa: E731
        law = evaluated(system.controls["u"], {**period, "t": start + 0.25}, mean=mean)
        assert law == pytest.approx(solution.at(start + 0.25)["u"].item(), abs=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {"minimize": None, "maximize": {"gain": "-integral(x^2 + u^2)"}},
        {"minimize": {"J": "integral(x^2 + u^4)"}, "controls": {"u": {"min": 0}}, "derivatives": {"x": "-u"}},
        {"minimize": {"J": "integral(x + u * log(u) - u)"}, "controls": {"u": {"min": 1e-3, "max": 0.7}}},
        {
            "minimize": {"J": "integral(x + B * u * log(u))"},
            "parameters": {"B": 0.8},
            "controls": {"u": {"min": 1e-3, "max": 0.7}},
        },
        {
            "minimize": {"J": "integral(x + u^2 / 10)"},
            "controls": {"u": {"min": -1, "max": 1}},
            "derivatives": {"x": "u - u^2 * t"},
        },
    ],
    ids=["maximum", "power", "entropy", "weighted entropy", "concave at first"],
)
def test_laws_of_other_shapes_hold(keys):
    solution = ec.solve(regulator(**keys))
    system = ec.optimality_system(solution.problem)
    values = along(solution, system)
    assert_adjoints_hold(solution, system, values)
    assert not system.controls["u"].has(sp.Symbol("u"))
    assert np.quantile(np.abs(evaluated(system.controls["u"], values) - values["u"]), 0.9) < 5e-3


def test_a_concave_hamiltonian_is_least_at_a_bound():
    system = ec.optimality_system(
        regulator(controls={"u": {"min": 0, "max": 1}}, minimize={"J": "integral(x^2 - u^2)"})
    )
    assert evaluated(system.controls["u"], {"lambda_x": [0.9, 1.1]}).tolist() == [1, 0]


def test_a_free_end_a_target_and_a_value_on_the_way():
    problem = regulator(
        horizon={"min": 1.1, "max": 9},
        minimize={"J": "final(t)^2 / 8 + integral(u^2) + x(1)^2"},
        constraints={"target": "final(x) == 2"},
    )
    solution, system = ec.solve(problem), ec.optimality_system(problem)
    values = pd.DataFrame(along(solution, system, nu_target=-solution.shadow_prices["target"]))
    assert 1.2 < solution.final_time < 8
    assert evaluated(system.free_end, values.iloc[-1], final=lambda value: value) == pytest.approx(0, abs=1e-3)
    assert evaluated(system.transversality["x"], values.iloc[-1]) == pytest.approx(
        values["lambda_x"].iloc[-1], rel=1e-4
    )
    jump = evaluated(system.jumps[1]["x"], solution.at(1).iloc[0], at=lambda value, _: value)
    assert jump == pytest.approx(values["lambda_x"].iloc[0] - values["lambda_x"].iloc[-1], rel=1e-4)


def assert_matches_automatic_differentiation(problem):
    """For a cost that is a sum of integrals, with any path constraints."""
    with warnings.catch_warnings(action="ignore"):
        system, model = ec.optimality_system(problem), Model(equations_of(problem))
    rng = np.random.default_rng(0)
    x, u, costates, masses = (
        rng.uniform(0.2, 0.9, len(each)) for each in (model.states, model.controls, model.states, model.path.names)
    )
    weights = model.sense * model.outer_gradient(0.0)[0]
    hamiltonian = (
        ca.dot(weights, model.integrands)
        + ca.dot(costates, model.rate)
        + model.sense * ca.dot(masses, model.path.excess)
    )
    outputs = [hamiltonian, -ca.gradient(hamiltonian, model.x), ca.gradient(hamiltonian, model.u)]
    value, adjoints, slopes = (
        each[0] for each in model.compile(*outputs)(0.4, x, u, model.schedule.constants(np.array([0.4])))
    )
    names = [
        *model.states,
        *model.controls,
        *(each.name for each in (*system.costates.values(), *(system.multipliers[name] for name in model.path.names))),
    ]
    point = {
        sp.Symbol(name): sp.Float(own)
        for name, own in (
            {"t": 0.4, **problem.parameter_values} | dict(zip(names, [*x, *u, *costates, *masses]))
        ).items()
    }
    assert float(system.hamiltonian.xreplace(point)) == pytest.approx(value[0], rel=1e-9)
    assert [float(each.xreplace(point)) for each in system.adjoints.values()] == pytest.approx(
        adjoints, rel=1e-9, abs=1e-11
    )
    for name, switching in system.switching.items():
        assert float(switching.xreplace(point)) == pytest.approx(
            slopes[model.controls.index(name)], rel=1e-9, abs=1e-11
        )
    return system


def patches(**keys):
    return ec.Problem(
        **{
            "horizon": 1,
            "groups": {"patch": ["a", "b", "c"], "age": ["young", "old"], "coast": ["a", "b"]},
            "parameters": {"m[patch, patch]": [[1, 2, 3], [4, 5, 6], [7, 8, 10]], "w[age]": [2, 3]},
            "states": {"S[patch, age]": 1, "I[patch]": 1, "W": 1},
            "controls": {"u[patch]": {"min": 0, "max": 1}},
            "definitions": {"N[patch]": "I[patch] + sum(S[patch, a] for a in age)", "all": "sum(N[p] for p in patch)"},
            "flows": {
                "infection[p in patch, age]": {
                    "from": "S[p, age]",
                    "to": "I[p]",
                    "rate": "w[age] * sum(m[p, q] * I[q] / N[q] for q in patch)",
                },
                "travel[p in patch, q in patch]": {"from": "I[p]", "to": "I[q]", "rate": "m[p, q] * u[q] * m[q, q]"},
                "ageing[patch]": {"from": 'S[patch, "young"]', "to": 'S[patch, "old"]', "rate": "W / all"},
            },
            "derivatives": {"W": 'I["b"] * sum(I[p] * I[q] for p in patch for q in patch) - W * all^2'},
            "minimize": {"cases": "integral(infection)", "effort[patch]": "m[patch, patch] * integral(u[patch])"},
            "constraints": {"band[patch]": "0.1 <= I[patch] / all <= 0.9"},
        }
        | keys
    )


@pytest.mark.parametrize(
    ("keys", "keeps_indices"),
    [
        ({}, True),
        ({"minimize": None, "maximize": {"J": "integral(sum(u[p] * N[p] for p in patch))"}}, True),
        ({"derivatives": {"I[patch]": "W", 'I["a"]': "-W^2"}}, False),
        ({"derivatives": {"W": "sum(I[p]^2 for p in coast)"}}, False),
    ],
)
def test_sums_labels_and_several_groups(keys, keeps_indices):
    system = assert_matches_automatic_differentiation(patches(**keys))
    assert len(system.switching) == 3
    assert (r"\lambda_{S,i,j}" in system.latex()) == keeps_indices


TERMS = st.recursive(
    st.sampled_from(["x", "y", "u", "t", "k", "d", "0.3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "({} - {})",
                "{} * {}",
                "-{} / (2 + {}^2)",
                "exp(-{}) * tanh({})",
                "max({}, 2.1 * {})",
                "abs({} - 3 * {})",
                "({} if t < 0.5 else {})",
            ]
        ),
        inner.map("({})".format),
        inner.map("({})".format),
    ),
    max_leaves=5,
)


@settings(max_examples=20)
@given(TERMS, TERMS)
def test_any_rates_are_differentiated_rightly(one, other):
    problem = regulator(
        parameters={"k": 0.7},
        states={"x": 1, "y": 1},
        definitions={"d": "sqrt(1 + x * y)^k"},
        derivatives={"x": f"{one} - {other}", "y": f"{other} + u"},
    )
    assert_matches_automatic_differentiation(problem)


def test_terms_are_grouped_as_an_author_would_even_without_flows():
    problem = sir(minimize={"J": "integral(w * u^2 + I)"}).replace(
        flows=None,
        derivatives={"S": "-(1 - u) * beta * S * I", "I": "(beta * (1 - u) * S - gamma) * I", "R": "gamma * I"},
    )
    text = str(ec.optimality_system(problem))
    assert "lambda_S' = (lambda_S - lambda_I) * beta * (1 - u) * I\n" in text
    assert "(lambda_I - lambda_R) * gamma" in text
    assert "u = min(0.9, max(0, (lambda_I - lambda_S) * beta * S * I / (2 * w)))\n" in text


def test_groups_keep_their_indices_and_the_contact_matrix_is_transposed():
    system = pickle.loads(pickle.dumps(ec.optimality_system(case("age_groups"))))
    assert r"\sum_{j \in \text{age}} \left(\lambda_{S,j} - \lambda_{E,j}\right)\,C_{j,i}\,S_{j}" in system.latex()
    assert system.multipliers == {"capacity": sp.Symbol("mu_capacity")} and len(system.adjoints) == 12


def test_a_peak_and_a_compartment_that_can_be_drained_bring_multipliers():
    system = ec.optimality_system(
        sir(minimize={"J": "2 * peak(I)"}, flows={"doses": {"from": "S", "to": "R", "flux": "u"}})
    )
    assert [
        sp.diff(system.adjoints[state], system.multipliers[name]) for state, name in (("I", "peak"), ("S", "S >= 0"))
    ] == [-1, 1]
    assert "Its integral over the run is 2." in " ".join(str(system).split())


def test_names_never_clash_and_users_text_stays_text():
    text = r"50% of $\beds_{} <b>"
    problem = regulator(
        parameters={"lambda_x": 1, "t_f": 2, "k1": 1, "k_1": 2, "E": 1},
        derivatives={"x": "u * lambda_x * t_f * k1 * k_1 * E"},
        constraints={text: "x >= 0"},
        labels={"u": text},
    )
    system = ec.optimality_system(problem)
    assert system.costates["x"].name == "psi_x" and sp.Symbol("E") in system.hamiltonian.free_symbols
    latex = system.latex()
    assert r"\text{k1}\,\text{k\_1}" in latex and "T_{f}" in latex and r"50\% of \$\textbackslash{}beds\_\{\}" in latex
    assert not re.search(r"(?<!\\)%|\\beds|<b>", latex)


def test_brackets_stay_paired_on_each_line_of_a_long_equation():
    names = [f"x{place}" for place in range(25)]
    problem = regulator(
        states=dict.fromkeys(names, 1),
        derivatives={name: f"-u * {name}" for name in names},
        minimize={"J": "integral(x0 + u^2)"},
    )
    law = ec.optimality_system(problem).latex().partition("u^* &")[2].partition(r"\end")[0].split("\\\\\n")
    assert len(law) > 2 and all(line.count(r"\left") == line.count(r"\right") for line in law)


def test_a_control_without_a_law_is_named():
    with pytest.warns(ec.EpicontrolWarning, match="'u' has no law in closed form"):
        system = ec.optimality_system(regulator(minimize={"J": "integral(x^2 + abs(u))"}))
    assert not system.controls and not system.switching


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"decisions": {"day": {"min": 0, "max": 1}}}, r"\[decisions\], such as 'day'"),
        ({"events": {"cull": {"at": 1, "set": {"x": "x / 2"}}}}, r"\[events\], such as 'cull'"),
        ({"controls": {"u": {"levels": [0, 1], "hold": 1}}}, "`levels`, as on the control 'u'"),
        ({"controls": {"u": {"off": 0, "rise": 0}}}, "`rise`"),
        ({"derivatives": {"x": "u - x(t - 1)"}}, "delays, such as that of 'x'"),
        ({"minimize": {"J": "integral(x^2 + change(u)^2)"}}, r"change\(\) of 'u'"),
        ({"minimize": {"J": "max(integral(x^2), integral(u^2))"}}, "max around .* 'J'"),
        ({"derivatives": {"x": "u + (1 if x > 0.5 else 0)"}}, "condition on 'x'"),
        ({"minimize": None}, "needs"),
        ({"definitions": {"d0": "u"} | {f"d{n + 1}": f"d{n} * (1 + d{n})" for n in range(40)}}, "too many operations"),
    ],
)
def test_what_cannot_be_derived_is_refused_by_name(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.optimality_system(regulator(**keys))


def test_cases_that_meet_are_derived():
    assert_matches_automatic_differentiation(regulator(derivatives={"x": "u - (0 if x < 0.1 else x^2 - 0.01)"}))


def test_factors_that_would_run_together_get_a_dot():
    problem = regulator(
        parameters={"reach": 2, "uptake": 3, "e": 1}, derivatives={"x": "u + 3 * 10^x + reach * uptake * e * exp(x)"}
    )
    text = ec.optimality_system(problem).latex()
    assert r"3 \cdot 10^{x}" in text and r"\mathrm{reach} \cdot \mathrm{uptake}\,e\,\mathrm{e}^{x}" in text
