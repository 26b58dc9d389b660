"""The sources that report equilibria and thresholds: HIV in a prison, AIDS, and vaccination at birth."""

from typing import Any

import pandas as pd

from epicontrol._analysis.bifurcation import bifurcation
from epicontrol._analysis.equilibria import equilibria
from epicontrol._analysis.reproduction_number import r0, threshold
from epicontrol._problem.files import load
from epicontrol._simulation.simulate import simulate
from epicontrol._studies.jobs import Pool
from epicontrol._studies.papers.reproduction import Reproduction, beside, published


def reproduce_prison(_: Pool) -> Reproduction:
    problem, rows = load("prison_screening"), []
    for case in published("prison")["equilibria"]:
        (found,) = equilibria(problem.with_parameters(beta=case["beta"]), {"tau": case["tau"]})
        state = found.state
        values = {**state, "N": state.sum(), "tests": case["tau"] * (state["S"] + state["I"])}
        setting = {"beta": case["beta"], "tau": case["tau"]}
        rows += [setting | beside(name, printed, values[name], 1) for name, printed in case["values"].items()]
    notes = [
        "The source studies constant screening only; the control problems built on it are this project's.",
        "The two values marked as misprints contradict the source's own formula for N.",
    ]
    rates = [step / 100 for step in range(31)]
    figures = {"screening": lambda: bifurcation(problem, "tau", rates).plot("I")}
    return Reproduction(
        problem, {"equilibria": ("Equilibria under constant screening", pd.DataFrame(rows))}, notes, figures
    )


def reproduce_aids(_: Pool) -> Reproduction:
    problem, paper = load("aids"), published("aids")
    run, state = simulate(problem), equilibria(problem)[-1].state
    rows: list[dict[str, Any]] = [
        beside("R0", paper["r0"], r0(problem), 0.01) | {"remark": "the source neglects mu"},
        beside("R0 with mu left out, beta c / v", paper["r0"], run.evaluate("beta * c / v"), 0.01),
        beside("N at the endemic equilibrium", run.evaluate(paper["equilibrium_population"]), state.sum(), 1),
        *(
            {"quantity": f"{name} at the endemic equilibrium", "computed": value, "remark": ""}
            for name, value in state.items()
        ),
    ]
    notes = [
        "The published N is the source's printed formula at its own parameters. It should read "
        "B c beta (mu (v + d + mu) + v d (1 - p)) / (mu (v + mu) (c beta (d + mu) - p v d)).",
        "beta is printed rounded to 0.52; the published R0 needs 0.515, which is used here.",
    ]
    figures = {"epidemic": run.plot, "progression": simulate(load("aids_progression")).plot}
    return Reproduction(problem, {"analysis": ("R0 and the endemic equilibrium", pd.DataFrame(rows))}, notes, figures)


def reproduce_vaccination(_: Pool) -> Reproduction:
    problem, paper = load("sir_vaccination"), published("vaccination")
    rows = []
    for disease in paper["diseases"]:
        critical = threshold(problem.with_parameters(beta=f"{disease['r0']} * (alpha + mu)"), "p")
        rows.append(
            {"disease": disease["name"], "R0": disease["r0"]}
            | beside("coverage in %", disease["coverage"], 100 * critical, 1)
        )
    tables = {
        "coverage": ("The share to vaccinate at birth that brings R0 to 1", pd.DataFrame(rows)),
        "analysis": ("The worked example", pd.DataFrame([beside("R0", paper["r0"], r0(problem), 0.01)])),
    }
    notes = [
        "The source also calls the endemic state of the SIRS model an unstable focus. That is a slip: it is stable."
    ]
    shares = [step / 40 for step in range(41)]
    return Reproduction(problem, tables, notes, {"coverage": lambda: bifurcation(problem, "p", shares).plot("I")})
