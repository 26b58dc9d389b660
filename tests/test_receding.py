"""`receding`: with a perfect model and a full lookahead it is `solve`; otherwise it follows closed forms."""

import json
import math
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import regulator, sir

import epicontrol as ec
from epicontrol._cli import main

FREE = {"min": -2, "max": 2, "off": 0}
SAME_AS_SOLVE = {
    "time, series and events": {
        "series": {"s": {"times": [0, 1, 2], "values": [0, 1, 0.5]}},
        "derivatives": {"x": "u + s * cos(t) + (1 if t < 0.9 else 0)"},
        "events": {
            "dose": {"every": 0.35, "stop": 1.5, "set": {"x": "x + 0.1 * t"}},
            "once": {"at": [0.2, 1.4], "set": {"x": "2 * x"}},
        },
    },
    "a nonlinear budget, a past peak and values at times": {
        "minimize": {"J": "integral(u^2) + 0.1 * peak(x) + (x(0.4) - 2)^2 + x(1.4)^2 + (final(x) - x(0.4) + 1)^2"},
        "constraints": {"budget": "sqrt(integral(u^2)) <= 0.5"},
    },
    "held steps in a window": {
        "controls": {"u": FREE | {"hold": 0.3, "start": 0.2, "stop": 1.55, "rise": 0.3, "initial": 0}},
        "minimize": {"J": "integral(x^2 + u^2 + 0.1 * change(u)^2)"},
    },
    "delays": {"derivatives": {"x": "x(t - 1) + u(t - 0.5)"}, "history": {"x": "1 + t"}},
    "a price on change": {"controls": {"u": FREE}, "minimize": {"J": "integral(x^2 + u^2 + change(u)^2)"}},
    "levels": {
        "controls": {"u": {"levels": [-1, 0, 1], "off": 0, "hold": 0.25, "dwell": 0.5, "max_changes": 2}},
        "minimize": {"J": "integral((x - 1 - 0.3 * sin(7 * t))^2 + 0.01 * u^2)"},
    },
    "a decision": {
        "decisions": {"x0": {"min": 0, "max": 2}},
        "states": {"x": "x0"},
        "derivatives": {"x": "u + 1 - x0"},
    },
}


@pytest.mark.parametrize("name", SAME_AS_SOLVE)
def test_a_perfect_model_with_a_full_lookahead_is_solve(name):
    problem = regulator(**SAME_AS_SOLVE[name])
    run, solution = ec.receding(problem, 0.7, 2), ec.solve(problem)
    assert [plan.cost for plan in run.plans] + [run.cost] == pytest.approx([solution.cost] * 4, rel=3e-6)
    assert run.events.equals(solution.events) and not run.violations


def test_the_same_for_an_epidemic_with_a_cap_and_a_spent_budget():
    constraints = {"beds": "I <= 0.15", "budget": "integral(u) <= 8"}
    problem = sir(controls={"u": {"min": 0, "max": 0.9, "hold": 7}}, parameters={"w": 0.005}, constraints=constraints)
    assert ec.receding(problem, 34, 100).cost == pytest.approx(ec.solve(problem).cost, rel=3e-6)


def test_a_short_lookahead_in_another_world(tmp_path):
    problem = regulator(parameters={"gain": 1}, derivatives={"x": "gain * u"})
    run = ec.receding(problem, 0.5, 1, {"gain": 2})
    x = 1.0
    for plan, length in zip(run.plans, [1, 1, 1, 0.5], strict=True):
        assert plan.final_time == plan.start + length
        assert plan.states["x"].iloc[[0, -1]].tolist() == pytest.approx([x, x / math.cosh(length)], abs=1e-4)
        x += 2 * x * (math.cosh(length - 0.5) / math.cosh(length) - 1)
    assert run.states["x"].iloc[-1] == pytest.approx(x, abs=1e-4)
    assert ec.simulate(run.problem, run).cost == run.cost
    run.save(tmp_path)
    loaded = ec.load_result(tmp_path)
    pd.testing.assert_frame_equal(loaded.table, run.table)
    pd.testing.assert_frame_equal(loaded.plans[2].controls, run.plans[2].controls)


def test_a_budget_holds_in_every_plan_and_a_target_waits():
    keys = {"minimize": {"J": "integral((u - 1)^2)"}, "controls": {"u": {"min": 0, "max": 2}}}
    spent = ec.receding(regulator(**keys, constraints={"stock": "final(x) <= 1.5"}), 1, 1)
    assert spent.at([0.5, 1.5])["u"].tolist() == pytest.approx([0.5, 0], abs=1e-3)
    target = ec.receding(regulator(**keys, constraints={"goal": "final(x) >= 3.5"}), 1, 1)
    assert target.at([0.5, 1.5])["u"].tolist() == pytest.approx([1, 1.5], abs=1e-3)


def test_a_broken_cap_is_mended_as_fast_as_can_be():
    problem = regulator(
        parameters={"push": 0},
        controls={"u": {"min": -1, "max": 0, "off": 0}},
        derivatives={"x": "u + (push if t < 1 else 0)"},
        minimize={"J": "integral(u^2)"},
        constraints={"cap": "x <= 1.2"},
    )
    with pytest.warns(ec.EpicontrolWarning) as caught:
        run = ec.receding(problem, 1, 2, {"push": 0.5})
    assert "1 of the 2 plans could not meet the constraints (cap), the first at t = 1" in str(caught[0].message)
    assert run.violations == pytest.approx({"cap": 0.25}) and run.plans[1].violations == pytest.approx({"cap": 0.25})
    # Full effort is back under the cap at t = 1.3, and the plan may take 3% longer.
    assert run.at(1.295)["x"].item() > 1.2
    assert run.at([1.31, 2])["x"].tolist() == pytest.approx([1.2, 1.2], abs=1e-4)


def test_a_target_out_of_reach_is_approached():
    keys = {"controls": {"u": {"min": 0, "max": 1}}, "constraints": {"goal": "final(x) >= 2.5"}}
    problem = regulator(**keys, minimize={"J": "integral(u^2)"})
    with pytest.warns(ec.EpicontrolWarning):
        run = ec.receding(problem, 1, 2, problem.replace(derivatives={"x": "u - (0.5 if t < 1 else 0)"}))
    assert run.states["x"].iloc[-1] == pytest.approx(1 + 0.25 + 1, abs=1e-3)
    with pytest.raises(ec.InfeasibleError, match="goal"):
        ec.receding(problem.replace(states={"x": 0}), 1, 2)


def test_the_world_may_have_more_states_and_triggers():
    world = regulator(
        states={"hits": 0, "x": 1}, events={"hit": {"when": "x < 0.8 and hits < 1", "set": {"x": 2, "hits": 1}}}
    )
    run = ec.receding(regulator(), 1, 2, world)
    assert run.events["event"].tolist() == ["hit"]
    assert run.plans[1].states["x"].iloc[0] == pytest.approx(run.at(1)["x"].item())
    assert np.isfinite(run.plot().axes[0].lines[0].get_ydata()).all()


@pytest.mark.parametrize(
    ("keys", "arguments", "message"),
    [
        ({}, (0, 1), "every must be a positive time"),
        ({}, (1, 0.5), "must be at least every"),
        ({}, (1e-4, 1), "more than 1,000 plans"),
        ({}, (1, 1, {"gian": 2}), "world: unknown parameter"),
        ({}, (1, 1, regulator(horizon=3)), "world: its horizon"),
        ({}, (1, 1, regulator(controls={"u": {"min": 0}})), "world: control 'u' must have"),
        ({"horizon": {"min": 1, "max": 2}}, (1, 1), "receding cannot take a free horizon"),
        ({"decisions": {"d": {"min": 0, "max": 1}}}, (1, 1), "decisions.d: in receding"),
        ({"events": {"e": {"when": "x < 0.5", "set": {"x": 1}}}}, (1, 1), "receding cannot plan with a triggered"),
    ],
)
def test_what_is_refused(keys, arguments, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.receding(regulator(**keys), *arguments)


def test_the_command(tmp_path, monkeypatch, capsys):
    regulator(parameters={"gain": 1}, derivatives={"x": "gain * u"}).save(tmp_path / "p.toml")
    options = ["--every", "1", "--lookahead", "1", "--world", "gain=0", "--json"]
    monkeypatch.setattr(sys, "argv", ["epicontrol", "receding", str(tmp_path / "p.toml"), *options])
    with pytest.raises(SystemExit, match="0"):
        main()
    effort = (math.sinh(2) / 4 - 0.5) / math.cosh(1) ** 2  # of each plan, in a world where x stays 1
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(2 + 2 * effort, rel=1e-4)
