"""Given policies and the best constant effort, ranked beside the optima."""

import json
import math

import pandas as pd
import pytest
from helpers import between
from hypothesis import given

import epicontrol as ec
from epicontrol._cli.studies import strategies as command
from epicontrol._studies.practice import held_constant
from epicontrol._studies.ranking import ranked


def drain(control=None, **keys):
    """A constant u averts u / 2 of integral(x) at the price of u^2, so the best is 1/4. The optimum is (1 - t) / 2."""
    defaults = {
        "horizon": 1,
        "states": {"x": 5},
        "controls": {"u": {"min": 0, "max": 2, "label": "pumping"} | (control or {})},
        "derivatives": {"x": "-u"},
        "minimize": {"harm": "integral(x)", "effort": "integral(u^2)"},
        "strategies": {"effect": "integral(x)", "cost": ["effort"]},
    }
    return ec.Problem(**defaults | keys)


def test_policies_are_ranked_by_hand():
    problem = drain(constraints={"floor": "x >= 3.5"})
    policies = {"much": {"u": 1}, "late": ec.simulate(problem, {"u": "t"}), "too much": {"u": "2 - t/2"}}
    result = ec.strategies(problem, policies=policies, constant=True, workers=1)
    table = result.table.set_index("strategy")
    assert list(table.index) == ["no control", "best constant", "u", "late", "much", "too much"]
    assert table["averted"].tolist() == pytest.approx([0, 1 / 8, 1 / 6, 1 / 6, 1 / 2, 11 / 12], rel=1e-4)
    assert table["cost"].tolist() == pytest.approx([0, 1 / 16, 1 / 12, 1 / 3, 1, 37 / 12], rel=1e-4)
    assert table["dominance"].tolist()[2:] == ["", "dominated", "", "infeasible"]
    assert table.loc["much", "ICER"] == pytest.approx((1 - 1 / 12) / (1 / 2 - 1 / 6), rel=1e-4)
    assert math.isnan(table.loc["too much", "ICER"]) and "'floor'" in table.loc["too much", "reason"]
    assert result.solutions["much"].cost == ec.simulate(problem, policies["much"]).cost


def test_broken_rules_are_marked():
    problem = drain({"hold": 0.5, "max": 1, "rise": 1})
    policies = {
        "ramp": {"u": "t / 2"},
        "leap": {"u": "0 if t < 0.5 else 1"},
        "replay": ec.simulate(drain(), {"u": 1.5}),
        "fine": {"u": "0.1 if t < 0.5 else 0.2"},
    }
    table = ec.strategies(problem, policies=policies, workers=1).table.set_index("strategy")
    for name, word in {"ramp": "hold", "leap": "rise", "replay": "bounds"}.items():
        assert table.loc[name, "status"] == "infeasible" and word in table.loc[name, "reason"]
    assert table.loc["fine", "status"] == "given"


def test_the_best_constant_takes_no_larger_first_step_than_allowed():
    solution = ec.solve(held_constant(drain({"hold": 0.1, "rise": 1, "initial": 0})))
    assert solution.controls["u"].to_numpy() == pytest.approx(0.1, rel=1e-4)
    with pytest.raises(ec.ProblemError, match=r"constant.*change\(u\)"):
        held_constant(drain({"initial": 0}, minimize={"haste": "integral(change(u)^2)"}))


@given(between(1e3, 1e12))
def test_an_extravagant_policy_changes_no_other_verdict(cost):
    table = pd.DataFrame({"cost": [0, 1, 3, cost], "averted": [0, 1, 2, 2.5]})
    assert ranked(table, 1e-6, solved=3)["ICER"].tolist()[1:3] == [1, 2]


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        *(({name: {}}, "ranked anyway") for name in ("u", "No control", "best constant")),
        ({"today": {"w": 1}}, "policy 'today'.*'w'"),
        ({"today": {"u": 3}}, "policy 'today'.*bounds"),
        ([{"u": 1}], "expected a mapping"),
    ],
)
def test_bad_policies_are_refused(policies, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.strategies(drain(), policies=policies, constant=True)


def test_from_the_command_line(tmp_path, capsys):
    ec.simulate(drain(), {"u": 2}).save(tmp_path / "old")
    source, folders = str(tmp_path / "old" / "problem.toml"), [str(tmp_path / "old"), f"again={tmp_path / 'old'}"]
    command(source, control=["today:u=1"], policy=folders, workers=1, as_json=True)
    costs = {row["strategy"]: row["cost"] for row in json.loads(capsys.readouterr().out)["table"]}
    assert costs == pytest.approx({"no control": 0, "u": 1 / 12, "today": 1, "old": 4, "again": 4}, rel=1e-4)


def outbreak(beta, weight):
    return ec.Problem(
        horizon=100,
        infected=["I"],
        states={"S": 995, "I": 5},
        controls={"u": {"min": 0, "max": 0.6}},
        flows={
            "infection": {"from": "S", "to": "I", "rate": f"(1 - u) * {beta} * I / 1000"},
            "recovery": {"from": "I", "rate": 0.2},
        },
        minimize={"cases": "integral(infection)", "effort": f"integral({weight} * u^2)"},
        strategies={"effect": "integral(infection)", "cost": ["effort"]},
    )


def test_the_warnings_of_a_solve_are_passed_on():
    with pytest.warns(ec.EpicontrolWarning, match="u: infection is still growing"):
        ec.strategies(outbreak(0.5, 8), workers=1)


def test_the_warnings_of_a_point_of_a_front_are_passed_on():
    with pytest.warns(ec.EpicontrolWarning) as caught:
        ec.pareto(outbreak(0.45, 8), points=4, workers=1)
    # Full effort suppresses the outbreak, and with little it is over by the end. In between it is only put off.
    assert [str(each.message)[:35] for each in caught] == ["point 1: infection is still growing"]


def test_the_best_constant_is_found_in_the_narrow_valley_of_suppression():
    problem = outbreak(0.4, 29)
    best = ec.strategies(problem, constant=True, workers=1).solutions["best constant"]
    assert best.cost <= min(ec.simulate(problem, {"u": step / 20}).cost for step in range(13))


def test_strategies_that_end_before_the_baseline_are_warned_of():
    with pytest.warns(ec.EpicontrolWarning, match="'u' ends at t = 0.5 and no control at t = 1"):
        ec.strategies(drain(horizon={"min": 0.5, "max": 1}), workers=1)
