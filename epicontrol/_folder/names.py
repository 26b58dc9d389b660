"""The names of the files that each kind of run writes, known before it runs."""

import re
from collections.abc import Iterable

PROBLEM = "problem.toml"
COMMAND = "command.json"
JOURNAL = "cells.jsonl"
MANIFEST = ".epicontrol-files.json"


def _tables(*stems: str) -> list[str]:
    return [f"{stem}.{ending}" for stem in stems for ending in ("csv", "md", "tex")]


def _figures(*stems: str) -> list[str]:
    return [f"{stem}.{ending}" for stem in stems for ending in ("png", "pdf", "svg")]


def _study(kind: str) -> list[str]:
    return [PROBLEM, f"{kind}.json", *_tables(kind), *_figures(kind)]


def _paper(tables: list[str], figures: list[str]) -> list[str]:
    return [PROBLEM, "reproduction.json", *_tables(*tables), *_figures(*figures)]


_RUN = [PROBLEM, "result.json", "states.csv", "controls.csv", "terms.csv", *_figures("trajectory")]
_STUDIES = ("bifurcation", "comparison", "distribution", "ensemble", "pareto", "spread", "strategies")

FILES = {
    "trajectory": _RUN,
    "solution": [*_RUN, "costates.csv", "sensitivities.csv"],
    "robust": [*_RUN, "samples.csv"],
    "receding": [*_RUN, "plans.csv", "planned.csv"],
    "fit": [*_study("fit"), "data.csv", "fitted.csv", "samples.csv"],
    "sensitivity": [*_study("sensitivity"), "samples.csv"],
    "sweep": [PROBLEM, "sweep.json", *_tables("sweep")],
    "analysis": [PROBLEM, "analysis.json", *_tables("r0", "elasticities", "equilibria")],
    "portrait": [PROBLEM, *_figures("portrait")],
    "derivation": [PROBLEM, "section.tex", "document.tex"],
    "diagram": [PROBLEM, *_figures("diagram")],
    **{kind: _study(kind) for kind in _STUDIES},
}
PAPER_FILES = {
    "dengue": _paper(["costs", "peaks", "analysis", "equilibria"], ["figure3", "figure4", "figure5"]),
    "prison": _paper(["equilibria"], ["screening"]),
    "aids": _paper(["analysis"], ["epidemic", "progression"]),
    "vaccination": _paper(["coverage", "analysis"], ["coverage"]),
}


def policy_files(has_decisions: bool, has_events: bool) -> list[str]:
    """What a run writes besides, if its problem has these."""
    return ["decisions.csv"] * has_decisions + ["events.csv"] * has_events


def point_files(count: int) -> list[str]:
    """The policy of each point of a Pareto front."""
    return [f"controls-{point}.csv" for point in range(count)]


def scenario_folders(scenarios: Iterable[str]) -> list[str]:
    """The sub-folder of each scenario of a comparison."""
    labels = (re.sub(r"[^\w+-]+", "_", scenario)[:60] or "_" for scenario in scenarios)
    return [f"{place}-{label}" for place, label in enumerate(labels, start=1)]
