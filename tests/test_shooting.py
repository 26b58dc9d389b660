"""Shooting, which large models get, against collocation and finite differences; and the time limit."""

import time

import numpy as np
import pytest
from helpers import regulator, sir

import epicontrol as ec
from epicontrol._control import optimise
from epicontrol._control.preparation.reformulation import reformulated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.settings import make_settings
from epicontrol._control.shooting.grid import Grid
from epicontrol._control.shooting.method import Shooting
from epicontrol._control.shooting.program import Correction, Iterate, Program
from epicontrol._problem.problem import equations_of

WEEKLY = {"u": {"min": 0, "max": 0.9, "hold": 14}}


def by_shooting(monkeypatch, job):
    with monkeypatch.context() as patch:
        patch.setattr(optimise, "methods", lambda scan, settings: [Shooting(scan, settings)])
        return job()


@pytest.mark.parametrize(
    "keys",
    [
        {"controls": WEEKLY},
        {"controls": WEEKLY, "constraints": {"cap": "I <= 0.03"}},
        {"controls": WEEKLY, "constraints": {"goal": "final(S) == 0.5", "reach": "u * S <= 0.4"}},
        {"controls": WEEKLY, "minimize": {"top": "peak(I)"}, "constraints": {"budget": "integral(u) <= 20"}},
        {"controls": {"u": {"min": 0, "max": 0.9, "hold": 9, "start": 10, "stop": 55}}},
        {"controls": WEEKLY, "minimize": None, "maximize": {"a": "log(final(S)) - integral(w * u^2)^2"}},
        {},
    ],
    ids=["held", "cap", "mixed", "peak", "window", "nonlinear", "free"],
)
@pytest.mark.slow
def test_shooting_agrees_with_collocation(monkeypatch, keys):
    problem = sir(**keys)
    one, other = ec.solve(problem), by_shooting(monkeypatch, lambda: ec.solve(problem))
    assert other.cost == pytest.approx(one.cost, rel=3e-6)
    assert other.shadow_prices == pytest.approx(one.shadow_prices, rel=3e-3, abs=1e-6)
    assert other.sensitivities["beta"] == pytest.approx(one.sensitivities["beta"], rel=3e-3)
    assert other.costates.iloc[0].to_numpy() == pytest.approx(one.costates.iloc[0].to_numpy(), rel=5e-3, abs=1e-6)


def test_shooting_closes_in_on_the_switches_of_a_bang_bang_control(monkeypatch):
    problem = sir(minimize={"cases": "integral(infection)"}, constraints={"budget": "integral(u) <= 10"})
    one, other = ec.solve(problem), by_shooting(monkeypatch, lambda: ec.solve(problem))
    assert other.cost == pytest.approx(one.cost, rel=3e-6)
    assert other.shadow_prices == pytest.approx(one.shadow_prices, rel=3e-3)


def test_the_worst_of_several_samples_by_shooting(monkeypatch):
    def job():
        return ec.solve_robust(sir(controls=WEEKLY), {"beta": [0.4, 0.6], "gamma": [0.12, 0.25]}, "worst").cost

    assert by_shooting(monkeypatch, job) == pytest.approx(job(), rel=3e-6)


@pytest.mark.parametrize("constraints", [{}, {"cap": "u * I <= 0.02"}], ids=["adjoints", "sensitivities"])
def test_the_programs_derivatives(constraints):
    problem = sir(
        horizon=30,
        controls={"u": {"min": 0, "max": 0.9}, "v": {"min": 0, "max": 0.1, "hold": 20}},
        flows={"doses": {"from": "S", "to": "R", "rate": "v"}},
        minimize={"a": "integral(I + u^2) * (1 + final(R))"},
        constraints={"both": "u^2 + v <= 0.5", "total": "integral(v) <= 1", "given": "integral(doses) <= 1"}
        | constraints,
    )
    settings, rng = make_settings(1e-6, None), np.random.default_rng(0)
    method = Shooting(Scan(reformulated(equations_of(problem)), settings), settings)
    grid = Grid.even(method.scan.model, np.array([0, 10, 20, 30.0]), 0.25, np.array([0.9, 0.1]))
    imposed = np.tile(np.arange(len(grid.points.times))[:, None] % 30 == 0, 1 + len(constraints))
    best = method.scan.best
    guess = Iterate(grid, rng.uniform(0.1, 0.4, len(grid.controls)), best.totals, best.objective, imposed)
    program = Program(method.outputs, guess, Correction(0.0, 0 * guess.variables), 0.0)
    x, steps = program.start, 1e-6 * np.eye(len(program.start))
    multipliers = rng.random(len(program.is_equality))

    def differences(function):
        return np.array([function(x + step) - function(x - step) for step in steps]).T / 2e-6

    def lagrangian_slope(at):
        gradient, jacobian = program.slopes(at)
        return gradient + jacobian.T @ multipliers

    gradient, jacobian = program.slopes(x)
    assert program.uses_sensitivities == bool(constraints)
    assert np.vstack([gradient, jacobian.toarray()]) == pytest.approx(
        differences(lambda at: np.append(*program.values(at))), rel=1e-6, abs=1e-8
    )
    assert not jacobian.toarray()[~program.pattern()].any()
    truth = differences(lagrangian_slope)
    assert np.abs(program.hessian(x, 1, multipliers) - truth).max() < 1e-3 * np.abs(truth).max()


def test_a_large_model_goes_to_shooting_and_matches_its_one_group_twin():
    count, steps = 16, []
    grouped = ec.Problem(
        horizon=100,
        infected=["I"],
        groups={"g": list(range(count))},
        parameters={"beta": 0.5},
        states={"S[g]": 0.999, "I[g]": 0.001},
        controls={"u[g]": WEEKLY["u"]},
        definitions={"mean": f"sum(I[j] for j in g) / {count}"},
        flows={
            "infection[g]": {"from": "S[g]", "to": "I[g]", "rate": "(1 - u[g]) * beta * mean"},
            "recovery[g]": {"from": "I[g]", "rate": 0.2},
        },
        minimize={"a": f"integral(mean^2 + 0.5 * sum(u[j]^2 for j in g) / {count})"},
    )
    large, small = ec.solve(grouped, progress=steps.append), ec.solve(sir(controls=WEEKLY, parameters={"w": 0.5}))
    assert steps[0].startswith("shooting")
    assert large.cost == pytest.approx(small.cost, rel=2e-6)
    assert large.sensitivities["beta"] == pytest.approx(small.sensitivities["beta"], rel=1e-3)


def out_of_time_at(monkeypatch, step):
    """A `progress` function that moves the clock past any limit at the given step."""
    clock, steps = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: clock() + 1e6 * (len(steps) >= step))
    return steps.append


def test_a_time_out_gives_the_best_feasible_policy(monkeypatch):
    problem = sir(constraints={"cap": "I <= 0.05"})
    optimum = ec.solve(problem).cost
    with pytest.raises(ec.SolveError, match="time limit.*is not optimal") as caught:
        ec.solve(problem, time_limit=1e3, progress=out_of_time_at(monkeypatch, 1))
    best = caught.value.best
    assert type(best) is ec.Trajectory and best.evaluate("peak(I)") <= 0.05 and best.cost > optimum
    assert ec.solve(problem, guess=best).cost == pytest.approx(optimum, rel=3e-6)


def test_a_time_out_after_an_optimum_returns_it_whatever_the_starts(monkeypatch):
    steps = []
    ec.solve(regulator(), progress=steps.append)
    with pytest.warns(ec.EpicontrolWarning, match="time limit ended the search"):
        solution = ec.solve(
            regulator(), time_limit=1e3, starts=50, progress=out_of_time_at(monkeypatch, len(steps) + 1)
        )
    assert solution.cost == pytest.approx(np.tanh(2))


def test_shooting_puts_a_control_exactly_on_its_bound(monkeypatch):
    problem = sir(parameters={"most": 0.2}, controls={"u": {"min": 0, "max": "most", "hold": 14}})
    one, other = ec.solve(problem), by_shooting(monkeypatch, lambda: ec.solve(problem, tolerance=1e-4))
    assert other.controls["u"].max() == pytest.approx(0.2, rel=1e-12)
    assert other.sensitivities["most"] == pytest.approx(one.sensitivities["most"], rel=2e-2)


def test_a_time_out_shows_the_optimisers_own_policy(monkeypatch):
    problem = sir(constraints={"cap": "I <= 0.05"})
    optimum = ec.solve(problem).cost
    with pytest.raises(ec.SolveError, match="is not optimal") as caught:
        ec.solve(problem, time_limit=1e3, progress=out_of_time_at(monkeypatch, 5))
    assert caught.value.best.evaluate("peak(I)") <= 0.05 * (1 + 1e-6)
    assert optimum * (1 - 1e-5) < caught.value.best.cost < 1.2 * optimum


def test_a_robust_time_out_has_a_policy_to_show(monkeypatch):
    with pytest.raises(ec.SolveError, match="is not optimal") as caught:
        ec.solve_robust(sir(), {"beta": [0.4, 0.6]}, time_limit=1e3, progress=out_of_time_at(monkeypatch, 1))
    assert list(caught.value.best.controls) == ["u"]
