"""Problems written after published studies, and other problems of the kinds that they showed to be hard."""

import tomllib
from pathlib import Path

import pytest
from helpers import sir

import epicontrol as ec
from epicontrol._control.preparation.reformulation import as_solved, reformulated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.search.stepwise import Stepwise
from epicontrol._control.settings import make_settings
from epicontrol._control.transcription.progress import Progress, Verdict
from epicontrol._problem.problem import equations_of

FOLDER = Path(__file__).parents[1] / "benchmarks" / "published"
EXPECTED = tomllib.loads((FOLDER / "expected.toml").read_text("utf-8"))
SLOW = {"acemoglu_targeted_chi", "adams_hiv_acute", "apmonitor_covid", "kantner_germany"}


def published(name):
    return ec.load(FOLDER / f"{name}.toml")


def with_deaths(flux, **parameters):
    problem = published("min_icu_overflow")
    flows = dict(problem.flows) | {"death": {"from": "C", "to": "D", "flux": flux}}
    return problem.replace(flows=flows, parameters=dict(problem.parameters) | parameters)


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - SLOW))
def test_the_expected_cost(name):
    expected = EXPECTED[name]
    error = (ec.solve(published(name)).cost - expected["cost"]) / abs(expected["cost"])
    assert (error if expected.get("or_better") else abs(error)) <= expected["rtol"]


@pytest.mark.slow
def test_sensitivities_and_costates_at_a_corner_in_the_dynamics(tmp_path):
    # The condition becomes a max, and with these values the optimum rests on its corner for months.
    problem = with_deaths("0.04 * C if C < beds else 0.16 * C - 0.12 * beds", beds=4e-4, C0=1e-5)
    problem = problem.replace(states=dict(problem.states) | {"C": "C0"})
    ec.solve(problem).save(tmp_path / "result")
    solution = ec.load_result(tmp_path / "result")
    for name, found in {"beds": solution.sensitivities["beds"], "C0": solution.costates["C"].iloc[0]}.items():
        value = problem.parameter_values[name]
        low, high = (ec.solve(problem.with_parameters(**{name: value + step})).cost for step in (-4e-6, 4e-6))
        assert found == pytest.approx((high - low) / 8e-6, rel=5e-3)


def test_a_condition_is_solved_even_if_it_cannot_be_written_as_a_corner():
    def cost(excess):
        return ec.solve(sir(minimize={"disease": f"integral({excess})", "effort": "integral(w * u^2)"})).cost

    assert cost("(I - 0.05)^2 if 20 * I > 1 else 0") == pytest.approx(cost("max(I - 0.05, 0)^2"), rel=1e-5)


def test_cases_that_nearly_meet_are_refused():
    problem = sir(minimize={"disease": "integral(I - 0.00199 if I > 0.002 else 0)", "effort": "integral(u^2)"})
    with pytest.raises(ec.ProblemError, match="makes a value jump"):
        ec.solve(problem)


def test_a_result_that_guarded_a_compartment_against_its_slack_keeps_its_model():
    equations = equations_of(with_deaths("0.04 * C + 0.04 * max(u - 0.5, 0) * C + max(C - u, 0)"))
    model = reformulated(equations, relaxed=True)
    assert as_solved(equations, len(model.controls), len(model.path.names)).path.names == model.path.names
    assert "C" in as_solved(equations, len(model.controls), len(model.path.names) + 1).path.names


def test_rival_optima_are_reported():
    solution = ec.solve(published("caulkins_M13000").with_parameters(M=10000))
    assert solution.local_optima == pytest.approx([252.3691, 258.953], rel=1e-5)
    assert any("rival optima" in warning for warning in solution.warnings)


@pytest.mark.parametrize(
    ("objective", "violation", "verdict"),
    [
        (lambda k: 100 - k, lambda k: 0.1, None),
        (lambda k: 100 + k, lambda k: 0.9**k, None),
        (lambda k: 100 + k, lambda k: 0.3, Verdict.STALLED),
        (lambda k: 100 - k**2, lambda k: 0.1 + k, Verdict.DIVERGING),
    ],
)
def test_a_failing_attempt_is_recognised_early(objective, violation, verdict):
    progress = Progress()
    assert [progress.verdict(k, objective(k), violation(k)) for k in range(60)][-1] is verdict


@pytest.mark.slow
def test_a_policy_that_is_optimal_only_among_steps_says_so():
    with pytest.warns(ec.EpicontrolWarning, match="optimal only among policies that hold each value for 10"):
        solution = ec.solve(published("adams_hiv_acute"))
    assert solution.cost < EXPECTED["adams_hiv_acute"]["cost"]
    assert solution.check.optimality > 0.01 and "not among all policies" in solution.check.conditions


def test_the_trust_region_reaches_the_same_optimum():
    equations, settings = equations_of(sir()), make_settings(1e-6, None)
    scan = Scan(reformulated(equations), settings)
    optimum = Stepwise(equations, scan, settings).optimum(scan.runs[-1])
    assert not optimum.notes and optimum.run.objective == pytest.approx(ec.solve(sir()).cost, rel=2e-6)


def test_one_region_suppresses_and_another_mitigates():
    def regions(prices):
        return ec.Problem(
            horizon=200,
            infected=["I"],
            groups={"place": ["north", "south"][: len(prices)]},
            parameters={"price[place]": prices},
            states={"S[place]": 0.999, "I[place]": 0.001},
            controls={"u[place]": {"min": 0, "max": 0.8}},
            flows={
                "infection[place]": {"from": "S[place]", "to": "I[place]", "rate": "0.3 * (1 - u[place]) * I[place]"},
                "recovery[place]": {"from": "I[place]", "rate": 0.1},
            },
            minimize={"cost": "integral(sum(infection[j] + price[j] * u[j] for j in place))"},
        )

    apart = sum(ec.solve(regions([price]), starts=3).cost for price in (0.0045, 0.03))
    assert ec.solve(regions([0.0045, 0.03])).cost == pytest.approx(apart, rel=1e-6)
