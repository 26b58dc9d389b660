"""Problems that several test files use."""

import shutil
from functools import cache
from pathlib import Path

import pytest
from hypothesis import strategies as st

import epicontrol as ec

CASES = Path(__file__).parent / "cases"
ROOT = Path(__file__).parent.parent


def between(low, high):
    return st.floats(low, high)


def outside_data(name):
    """A public data file that the project does not carry."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.is_file():
        pytest.skip(f"{name} is not available")
    return path


def age_vaccination(folder):
    shutil.copyfile(outside_data("polymod_gb_15group.csv"), folder / "polymod_gb_15group.csv")
    return ec.load(shutil.copy(CASES / "age_vaccination.toml", folder))


def case(name):
    return ec.load(CASES / f"{name}.toml" if (CASES / f"{name}.toml").exists() else name)


def fault(name):
    """A problem that once gave a wrong number."""
    return ec.load(CASES.with_name("faults") / f"{name}.toml")


@cache
def solved(name):
    return ec.solve(case(name))


def sir(**keys):
    """A closed SIR model with distancing, whose keys can be replaced and whose parameters can be added to."""
    parameters = {"N": 1.0, "seed": 1e-3, "beta": 0.5, "gamma": 0.2, "w": 0.05} | keys.pop("parameters", {})
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "(1 - u) * beta * I / N"},
        "recovery": {"from": "I", "to": "R", "rate": "gamma"},
    } | keys.pop("flows", {})
    defaults = {
        "horizon": 100,
        "infected": ["I"],
        "states": {"S": "N * (1 - seed)", "I": "N * seed", "R": 0},
        "controls": {"u": {"min": 0, "max": 0.9}},
        "minimize": {"disease": "integral((I / N)^2)", "effort": "integral(w * u^2)"},
    }
    return ec.Problem(parameters=parameters, flows=flows, **defaults | keys)


def regulator(**keys):
    """x' = u at the cost of x^2 + u^2: x = cosh(T - t) / cosh(T), and the cost is tanh(T)."""
    defaults = {
        "horizon": 2,
        "states": {"x": 1},
        "controls": {"u": {"off": 0}},
        "derivatives": {"x": "u"},
        "minimize": {"state": "integral(x^2)", "effort": "integral(u^2)"},
    }
    return ec.Problem(**defaults | keys)
