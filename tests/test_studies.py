import json

import numpy as np
import pandas as pd
import pytest
from helpers import regulator, sir

import epicontrol as ec
from epicontrol._studies import sweep as sweep_module
from epicontrol._studies.ranking import ranked

OPTIMA = [0.11601434, 0.12121862, 0.13081505, 0.16785822, 0.17977739, 0.20103402, 0.05692615, 0.05900538, 0.06288866]


def test_the_dengue_cost_table(tmp_path):
    result = ec.reproduce("dengue")
    costs = result.tables["costs"]
    assert costs["optimum"].tolist() == pytest.approx(OPTIMA, rel=2e-6)
    assert costs["immediate_second"].tolist() == pytest.approx(costs["published"].tolist(), rel=0.011)
    peaks = result.tables["peaks"].set_index(["scenario", "quantity"])
    assert peaks.loc[("A", "I12 / N_h in %")].tolist() == pytest.approx([0.72, 0.61, 0.73], abs=0.005)
    assert any("inference" in note for note in result.notes)
    result.save(tmp_path)
    assert {f"figure{n}.{kind}" for n in (3, 4, 5) for kind in ("png", "pdf", "svg")} < {
        path.name for path in tmp_path.iterdir()
    }


def test_misprints_are_marked():
    prison = ec.reproduce("prison").table
    assert prison.loc[prison["remark"] == "misprint", "published"].tolist() == [447, 334]
    assert ec.reproduce("aids").table.iloc[2][["published", "computed"]].tolist() == pytest.approx(
        [7409.27, 209429.13], abs=0.01
    )
    assert ec.reproduce("vaccination").table["computed"].round().tolist() == [94, 94, 91, 86, 84]


@pytest.mark.parametrize("workers", [1, 2])
def test_sweep(workers):
    table = ec.sweep(ec.load("dengue"), ["A", "B", "C"], {"zeta": [1 / 365, "2/365", 4 / 365]}, workers=workers)
    assert list(table)[:8] == ["scenario", "zeta", "status", "cost", "disease", "adulticide", "larvicide", "mechanical"]
    assert table["cost"].tolist() == pytest.approx(OPTIMA, rel=2e-6)
    assert table["zeta"].tolist() == [1 / 365, 2 / 365, 4 / 365] * 3


def test_a_failed_cell_is_a_row_without_a_cost():
    problem = sir(parameters={"cap": 1}, constraints={"beds": "I <= cap"}, minimize={"cost": "integral(I^2 + u^2)"})
    table = ec.sweep(problem, parameters={"cap": [0.1, 1e-4], "seed": [1e-3, -1]})
    assert table["status"].tolist() == ["optimal", "invalid", "infeasible", "invalid"]
    assert table["cost"].isna().tolist() == table["cost (term)"].isna().tolist() == [False, True, True, True]
    assert "beds" in table["reason"][2]


def test_a_sweep_refuses_unknown_names_before_solving():
    with pytest.raises(ec.ProblemError, match="did you mean 'beta'"):
        ec.sweep(sir(), parameters={"bta": [1]})


def test_an_interrupted_sweep_resumes(tmp_path, monkeypatch):
    honest, solved = sweep_module._solve_cell, []

    def interrupted_once(*job):
        solved.append(job[2]["w"])
        if len(solved) == 3:
            raise KeyboardInterrupt
        return honest(*job)

    monkeypatch.setattr(sweep_module, "_solve_cell", interrupted_once)
    grid = {"w": [1, 2, 3, 4]}
    with pytest.raises(KeyboardInterrupt):
        ec.sweep(sir(), parameters=grid, out=tmp_path, workers=1)
    with (tmp_path / "cells.jsonl").open("a") as journal:
        journal.write('["half a li')
    table = ec.sweep(sir(), parameters=grid, out=tmp_path, workers=1)
    assert solved == [1, 2, 3, 3, 4]
    assert table.equals(ec.sweep(sir(), parameters=grid, workers=1))
    assert json.loads((tmp_path / "sweep.json").read_text())["parameters"] == grid
    with pytest.raises(ec.ProblemError, match="another problem"):
        ec.sweep(sir(horizon=50), parameters=grid, out=tmp_path)


def test_compare():
    comparison = ec.compare(ec.load("dengue"))
    assert comparison.table["cost"].tolist() == pytest.approx(OPTIMA[1::3], rel=2e-6)
    assert comparison.table["no_control"].tolist() == pytest.approx([0.165405, 0.363891, 0.066162], abs=5e-7)
    assert [text.get_text() for text in comparison.plot().legends[0].texts] == [*comparison.solutions, "no control"]


def test_icers_worked_by_hand():
    # B costs 10 a case and C only 2.5 for each further one, so a mix of A and C beats B. D costs more than C for less.
    rows = {"none": (0, 0), "A": (100, 50), "B": (200, 60), "C": (300, 100), "D": (350, 90), "E": (600, 120)}
    table = ranked(pd.DataFrame(rows, index=["cost", "averted"], dtype=float).T, 1e-6)
    assert table["dominance"].tolist() == ["", "", "extendedly dominated", "", "dominated", ""]
    assert table["ICER"].tolist() == pytest.approx([np.nan, 2, np.nan, 4, np.nan, 15], nan_ok=True)
    assert table["ACER"].tolist() == pytest.approx([np.nan, 2, 200 / 60, 3, 350 / 90, 5], nan_ok=True)


def test_strategies_with_a_closed_form():
    # Each control is worth more than it costs, so runs at its max: a averts 3 for 1, b averts 2 for 1.5.
    controls = {name: {"min": 0, "max": 1} for name in "ab"}
    problem = regulator(
        horizon=1,
        states={"x": 10},
        controls=controls,
        derivatives={"x": "-3 * a - 2 * b"},
        minimize={"ill": "final(x)", "spent": "integral(a + 1.5 * b)"},
    )
    table = ec.strategies(problem, effect="final(x)", cost=["spent"]).table.set_index("strategy")
    assert table["ICER"].dropna().to_dict() == pytest.approx({"a": 1 / 3, "a + b": 0.75})
    assert table.loc["b", "dominance"] == "dominated"


def test_dengue_strategies():
    result = ec.strategies(ec.load("dengue"))
    assert len(result.table) == len(result.solutions) == 8
    assert result.solutions["c_A + c_m + alpha"].cost == pytest.approx(OPTIMA[1], rel=2e-6)
    assert result.plot().get_xlabel().startswith("averted")


@pytest.mark.parametrize(
    ("effort", "front"),
    [("integral(u^2)", lambda left: (1 - left) ** 2), ("1 - final(x)^2", lambda left: 1 - left**2)],
    ids=["convex", "concave"],
)
def test_the_front_is_exact_and_evenly_covered(effort, front):
    problem = regulator(
        horizon=1, controls={"u": {"min": -1, "max": 0, "off": 0}}, minimize={"left": "final(x)", "effort": effort}
    )
    result = ec.pareto(problem, points=6)
    left, spent = result.table["left"].to_numpy(), result.table["effort"].to_numpy()
    assert spent == pytest.approx(front(left), abs=1e-5)
    assert np.diff(left) - np.diff(spent) == pytest.approx(0.4, abs=1e-3)
    assert ec.simulate(problem, result.solutions[2]).terms["left"] == pytest.approx(left[2])
    assert result.plot().get_ylabel() == "left"


SAMPLES = pd.DataFrame({"beta": [0.4, 0.5, 0.62], "gamma": [0.2, 0.22, 0.2]})


def test_a_robust_policy_meets_the_cap_where_the_nominal_one_does_not():
    problem = sir(constraints={"cap": "I <= 0.05", "budget": "integral(u) <= 60"})
    robust, nominal = ec.solve_robust(problem, SAMPLES), ec.spread(problem, ec.solve(problem), SAMPLES)
    runs = [ec.simulate(problem.with_parameters(**row), robust) for _, row in SAMPLES.iterrows()]
    assert max(run.evaluate("peak(I)") for run in runs) == pytest.approx(0.05, rel=1e-6)
    assert robust.cost == pytest.approx(np.mean([run.cost for run in runs]))
    assert robust.table["feasible"].all() and not nominal.table["feasible"].all()
    assert len(nominal.plot().axes) == 3


@pytest.mark.parametrize(("objective", "cost"), [("mean", 3 + 1 / 6), ("worst", 5)])
def test_robust_objectives(objective, cost):
    problem = regulator(
        horizon=1, parameters={"goal": 0}, states={"x": 0}, minimize={"cost": "(final(x) - goal)^2 + integral(u^2)"}
    )
    goals = pd.DataFrame({"goal": [-1, 1, 3]})
    assert ec.solve_robust(problem, goals, objective).cost == pytest.approx(cost, rel=1e-5)


def test_samples_may_not_move_the_controls():
    with pytest.raises(ec.ProblemError, match="one policy must share"):
        ec.solve_robust(sir(controls={"u": {"min": 0, "max": "beta"}}), SAMPLES)


def test_other_columns_among_the_samples():
    with pytest.warns(ec.EpicontrolWarning, match="'lp__' is no parameter"):
        table = ec.spread(sir(), None, {"note": ["x"], "lp__": [-3], "BETA": [0.5]}).table
    assert table["cost"].item() == pytest.approx(ec.simulate(sir()).cost)
    with pytest.raises(ec.ProblemError, match="did you mean 'gamma'"):
        ec.spread(sir(), None, {"beta": [0.5], "gama": [1]})
