"""Herath and Chudej (2020): the cost table, the peaks, R0, the equilibria, and figures 3 to 5."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epicontrol._analysis.equilibria import equilibria
from epicontrol._analysis.reproduction_number import r0
from epicontrol._problem.files import load
from epicontrol._problem.problem import Problem
from epicontrol._simulation.simulate import simulate
from epicontrol._simulation.trajectory import NO_CONTROL, Trajectory
from epicontrol._studies.compare import solve_job
from epicontrol._studies.jobs import Pool, required
from epicontrol._studies.papers.reproduction import Reproduction, beside, published

_PRINTED, _IMMEDIATE = 1, 1000  # the relative force of second infections
_ZETA = "2/365"  # at which the paper reports peaks and draws its figures

_Solutions = Mapping[tuple[int, str, str], Trajectory]


def reproduce_dengue(pool: Pool) -> Reproduction:
    problem, paper = load("dengue"), published("dengue")
    cells = [
        (force, name, zeta) for force in (_PRINTED, _IMMEDIATE) for name in paper["costs"] for zeta in paper["zeta"]
    ]
    jobs = [
        (problem.with_scenario(name).with_parameters(zeta=zeta, second_infection=force),) for force, name, zeta in cells
    ]
    outcomes = list(pool.map(solve_job, jobs, len(jobs)))
    solutions = {
        cell: required(outcome, f"scenario {cell[1]}, zeta = {cell[2]}") for cell, outcome in zip(cells, outcomes)
    }
    baseline, costs = simulate(problem), _costs(paper, solutions)
    found = equilibria(problem)
    tables = {
        "costs": ("Optimal costs; differences are from the published cost", costs),
        "peaks": (f"Peaks at zeta = {_ZETA}", _peaks(paper, baseline, solutions)),
        "analysis": ("R0 and the equilibrium with serotype 1 alone", _analysis(paper, problem, found)),
        "equilibria": ("All equilibria found, with no control", _overview(found)),
    }
    runs = {name: solutions[_PRINTED, name, _ZETA] for name in paper["costs"]}
    return Reproduction(problem, tables, _notes(paper, problem, costs), _figures(baseline, runs))


def _costs(paper: dict[str, Any], solutions: _Solutions) -> pd.DataFrame:
    rows = []
    for name, costs in paper["costs"].items():
        for zeta, cost in zip(paper["zeta"], costs):
            optimum, immediate = (solutions[force, name, zeta].cost for force in (_PRINTED, _IMMEDIATE))
            rows.append(
                {
                    "scenario": name,
                    "zeta": zeta,
                    "published": cost,
                    "optimum": optimum,
                    "difference": optimum - cost,
                    "difference_percent": round(100 * (optimum / cost - 1), 2),
                    "immediate_second": immediate,
                    "immediate_percent": round(100 * (immediate / cost - 1), 2),
                }
            )
    return pd.DataFrame(rows)


def _peaks(paper: dict[str, Any], baseline: Trajectory, solutions: _Solutions) -> pd.DataFrame:
    altered = simulate(baseline.problem.with_parameters(second_infection=_IMMEDIATE))
    rows = [
        [NO_CONTROL, name, float(value), *(round(run.evaluate(f"peak({name})"), 1) for run in (baseline, altered))]
        for name, value in paper["uncontrolled_peaks"].items()
    ]
    for name, peaks in paper["controlled_peaks"].items():
        runs = [solutions[force, name, _ZETA] for force in (_PRINTED, _IMMEDIATE)]
        for text, value in peaks.items():
            rows.append([name, f"{text} in %", value, *(round(100 * run.evaluate(f"peak({text})"), 3) for run in runs)])
    return pd.DataFrame(rows, columns=["scenario", "quantity", "published", "printed_equations", "immediate_second"])


def _analysis(paper: dict[str, Any], problem: Problem, found: list[Any]) -> pd.DataFrame:
    state = next(each.state for each in found if each.state["I1"] > 0 and each.state["I2"] == 0)
    return pd.DataFrame(
        [
            beside("R0", paper["r0"], r0(problem), 0.01),
            beside(
                f"R0 with the printed B = {paper['biting_rate']}",
                paper["r0"],
                r0(problem.with_parameters(B=paper["biting_rate"])),
                0.01,
            ),
            *(beside(name, value, state[name], 1) for name, value in paper["one_serotype"].items()),
        ]
    )


def _overview(found: list[Any]) -> pd.DataFrame:
    rows = [
        {"kind": e.kind, "stable": e.stable, **e.state[["S", "I1", "I2", "Sm", "Im1", "Im2"]].round(2)} for e in found
    ]
    return pd.DataFrame(rows)


def _notes(paper: dict[str, Any], problem: Problem, costs: pd.DataFrame) -> list[str]:
    below, remaining = -costs["difference_percent"], costs["immediate_percent"].abs().max()
    return [
        f"The biting rate is printed as {paper['biting_rate']}, but the paper's own R0, equilibria and "
        f"peaks need {problem.parameters['B']}, which is used here.",
        f"The optimum of the printed equations lies {below.min():.0f}% to {below.max():.0f}% below the "
        "published costs. The gap grows with zeta, which points to second infections.",
        "If these follow at once when cross-immunity ends (immediate_second, with second_infection = "
        f"{_IMMEDIATE}), all nine costs come within {np.ceil(10 * remaining) / 10}% of the published ones.",
        "A lost division by N_h in the authors' code would have that effect. This is an inference, since "
        "their code was not found; no factor has been fitted.",
    ]


def _figures(baseline: Trajectory, runs: Mapping[str, Trajectory]) -> dict[str, Any]:
    people = baseline.problem.parameters["N_h"]
    everyone = {f"scenario {name}": run for name, run in runs.items()}
    controls = {"larvicide c_A (%)": "c_A", "adulticide c_m (%)": "c_m", "mechanical 1 − alpha (%)": "alpha"}
    states = baseline.states
    outbreak = {
        "infected people, each serotype": {"first infection, I1": states["I1"], "second infection, I12": states["I12"]},
        "infected mosquitoes, each serotype": {"mosquitoes, Im1": states["Im1"]},
    }
    infections = {
        f"{kind} infections {name} (% of people)": {
            label: 100 * run.states[name] / people for label, run in (everyone | {NO_CONTROL: baseline}).items()
        }
        for kind, name in (("first", "I1"), ("second", "I12"))
    }
    efforts = {
        axis: {
            label: 100 * (run.controls[name] - baseline.controls[name].iloc[0]).abs() for label, run in everyone.items()
        }
        for axis, name in controls.items()
    }

    def drawn(title: str, curves: dict[str, dict[str, pd.Series]]) -> Any:
        from epicontrol._drawing.runs import draw_panels

        return draw_panels(title, baseline.problem.time_unit, curves)

    return {
        "figure3": lambda: drawn("Dengue with no control", outbreak),
        "figure4": lambda: drawn("Infections under optimal control", infections),
        "figure5": lambda: drawn("The optimal controls", efforts),
    }
