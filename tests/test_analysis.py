import numpy as np
import pytest
from helpers import age_vaccination, between, sir
from hypothesis import given

import epicontrol as ec

DENGUE = ec.load("dengue")


@given(B=between(0.1, 1), c_m=between(0, 0.3), c_A=between(0, 0.5), alpha=between(0.1, 1))
def test_dengue_closed_forms(B, c_m, c_A, alpha):
    problem, controls = DENGUE.with_parameters(B=B), {"c_m": c_m, "c_A": c_A, "alpha": alpha}
    death = 1 / 23 + c_m
    M = 8 * 0.12 - death * (0.3 + c_A)
    assert ec.r0(problem, controls) ** 2 == pytest.approx(
        alpha * 3 * B**2 * 0.66 * 0.78 * M / (8 * death**2 * (1 / 3 + 1 / 29200))
    )
    state = ec.disease_free_state(problem, controls)
    assert (state["S"], state["Am"], state["Sm"]) == pytest.approx(
        386000 * np.array([1, alpha * 3 * M / 0.96, alpha * 3 * M / (8 * death)])
    )


def test_dengue_figures():
    assert ec.r0(DENGUE) == pytest.approx(5.450245, abs=5e-7)
    assert ec.r0(DENGUE.with_parameters(B=0.22)) == pytest.approx(3.747, abs=5e-4)
    assert ec.threshold(DENGUE, "c_m") == pytest.approx(0.186386, abs=5e-7)
    assert ec.threshold(DENGUE, "B") == pytest.approx(0.32 / 5.450245)
    assert ec.elasticities(DENGUE)[["B", "k", "beta_hm", "N_h", "zeta", "m"]].tolist() == pytest.approx(
        [1, 0.5, 0.5, 0, 0, 0], abs=1e-6
    )


def test_dengue_has_five_equilibria():
    empty, free, first, second, both = ec.equilibria(DENGUE)
    assert [each.kind for each in (empty, free, first, second, both)] == ["disease-free"] * 2 + ["boundary"] * 2 + [
        "endemic"
    ]
    assert (empty.state["Sm"], free.state["Sm"] > 0) == (0, True)
    one = [13000.63, 38.32, 2316.53, 370644.52, 1142266.30, 3151135.49, 1519.51]
    assert first.state[["S", "I1", "R1", "S2", "Am", "Sm", "Im1"]].tolist() == pytest.approx(one, abs=0.006)
    assert second.state[["S", "I2", "R2", "S1", "Am", "Sm", "Im2"]].tolist() == pytest.approx(one, abs=0.006)
    assert both.state[["S", "I1", "I2", "Im1", "Im2"]].tolist() == pytest.approx(
        [6635.82, 19.49, 19.49, 1513.88, 1513.88], abs=0.006
    )
    assert (both.stable, both.eigenvalues[0].real) == (False, pytest.approx(3.76e-4, abs=5e-7))


def test_age_vaccination(tmp_path):
    assert ec.r0(age_vaccination(tmp_path)) == pytest.approx(1.839135, abs=5e-7)


def test_the_next_generation_matrix_is_not_transposed():
    problem = ec.load("age_groups")
    sizes, contacts = (
        np.array(problem.parameters["N[age]"]),
        np.array(problem.parameters["C[age, age]"]) * [[1], [2], [3]],
    )
    matrix = ec.next_generation_matrix(problem.with_parameters(C=contacts)).filter(like="E[", axis=0).filter(like="I[")
    assert matrix.to_numpy() == pytest.approx(0.035 * 5 * contacts * sizes[:, None] / sizes)


SEIR = {"S": "-force * S", "E": "force * S - 0.3 * E", "I": "0.3 * E - gamma * I", "R": "gamma * I"}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"states": {"S": 0.5, "I": 0.2, "R": 0.3}},
        {
            "definitions": {"force": "beta * I / (S + I + R)"},
            "flows": {"infection": {"from": "S", "to": "I", "rate": "force"}},
        },
        {"states": {"S": 0.9, "I": 0.1}, "flows": {"recovery": {"from": "I", "rate": "gamma"}}},
        {"infected": ["I", "R"]},
    ],
    ids=["plain", "recovered-at-start", "named-force", "no-R", "dead-end"],
)
def test_closed_sir(keys):
    assert ec.r0(sir(**keys)) == pytest.approx(2.5)


@pytest.mark.parametrize(
    ("derivatives", "infected"),
    [
        (SEIR, ["E", "I"]),
        ({"S": "-force * S", "I": "I * (beta * S - 0.1) - 0.1 * I"}, ["I"]),
        ({"I": "beta * (1 - I) * I - gamma * I"}, ["I"]),
    ],
)
def test_r0_from_derivatives(derivatives, infected):
    states = {name: {"S": 0.9, "I": 0.1}.get(name, 0) for name in derivatives}
    problem = ec.Problem(
        horizon=1,
        parameters={"beta": 0.5, "gamma": 0.2},
        states=states,
        definitions={"force": "beta * I"},
        derivatives=derivatives,
        infected=infected,
    )
    assert ec.r0(problem) == pytest.approx(2.5)


def test_a_given_state_and_controls():
    assert ec.r0(sir(), {"u": 0.5}, state={"S": 0.4, "R": 0.6}) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("prison_screening", "flows.infected_intake imports infection"),
        ("si", "infinite"),
        ("dose_limit", "never settles"),
        ("aids_progression", "add infected"),
    ],
)
def test_where_there_is_no_r0(name, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.r0(ec.load(name))


def test_no_threshold():
    with pytest.raises(ec.SolveError, match="stays between 2 and 2.5"):
        ec.threshold(sir(controls={"u": {"min": 0, "max": 0.2}}), "u")


def test_effective_r_follows_states_and_controls():
    problem = sir(flows={"infection": {"from": "S", "to": "I", "rate": "(1 - u) * beta * I / (S + I + R)"}})
    run = ec.simulate(problem, {"u": "0.3 if t >= 20 else 0"})
    assert ec.effective_r(run).to_numpy() == pytest.approx(2.5 * ((1 - run.controls["u"]) * run.states["S"]).to_numpy())


@pytest.mark.parametrize(("beta", "stable"), [(0.1, True), (0.5, False)])
def test_a_continuum_is_reported_once(beta, stable):
    (found,) = ec.equilibria(sir(parameters={"beta": beta}))
    assert (found.state.tolist(), found.stable, found.isolated) == (pytest.approx([1, 0, 0]), stable, False)


def test_a_tally_does_not_hide_the_endemic_state():
    problem = ec.load("sis")
    found = ec.equilibria(problem.replace(states={**problem.states, "cases": 0}, derivatives={"cases": "infection"}))[
        -1
    ]
    assert (found.state["I"], np.isnan(found.state["cases"]), found.stable) == (pytest.approx(2000 / 3), True, True)


def test_a_backward_bifurcation():
    # I' = I (beta (1 - I) - 0.1 - 1 / (1 + 10 I)): saturating treatment leaves two endemic states below R0 = 1.
    problem = ec.load("sis").with_parameters(N=1, I0=0.01, alpha=0.1)
    problem = problem.replace(
        flows={**problem.flows, "treatment": {"from": "I", "to": "S", "rate": "1 / (1 + 10 * I)"}}
    )
    result = ec.bifurcation(problem, "beta", [0.3, 0.8, 1.5])
    middle = result.table[result.table["beta"] == 0.8]
    assert result.table["beta"].value_counts(sort=False).tolist() == [1, 3, 2]
    assert middle["I"].tolist() == pytest.approx([0, *sorted(np.roots([-8, 6.2, -0.3]).real)])
    assert middle["stable"].tolist() == [True, False, True]
    assert result.plot().get_xlabel() == "beta: transmission coefficient"


def test_phase_portrait_orbits_keep_the_sir_invariant():
    ax = ec.phase_portrait(sir(), "S", "I")
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines) > 8) == ("S", "I", True)
    for line in ax.lines:
        S, I = line.get_data()
        assert np.ptp(S + I - 0.4 * np.log(S)) < 1e-4


def test_a_saddle_between_two_stable_states():
    # SIS with a leaky vaccine. At an endemic state, 4.5 (1 - I) (0.45 I + 0.05) = 1.01 (0.45 I + 0.32).
    problem = ec.Problem(
        horizon=100,
        infected=["I"],
        states={"S": 0.9, "I": 0.1, "V": 0},
        derivatives={
            "S": "0.01 - 4.5 * S * I + I - 0.31 * S + 0.01 * V",
            "I": "4.5 * S * I + 0.45 * V * I - 1.01 * I",
            "V": "0.3 * S - 0.45 * V * I - 0.02 * V",
        },
    )
    endemic = np.roots(np.polysub(4.5 * np.polymul([-1, 1], [0.45, 0.05]), [0.4545, 0.3232])).real
    assert [each.state["I"] for each in ec.equilibria(problem)] == pytest.approx([0, *sorted(endemic)])


@pytest.mark.parametrize(
    "call",
    [
        lambda: ec.threshold(sir(), "beta", between=(1, 2, 3)),
        lambda: ec.effective_r(sir()),
        lambda: ec.simulate_stochastic(ec.load("si"), times="x"),
        lambda: ec.fit(sir(), {"t": [1, 2], "y": [1, 2]}, {"y": "I"}, "beta", bounds={"beta": (0, None)}),
    ],
)
def test_arguments_of_the_wrong_kind(call):
    with pytest.raises(ec.ProblemError, match="expected|must be numbers"):
        call()
