"""Input past a limit is refused, and input inside it works. Without their guards, these take hours or all memory."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import regulator, sir

import epicontrol as ec
from epicontrol._cli import options
from epicontrol._tables.reader import read_table

FILES = {
    "escaped quotes": (lambda: 'title = "é"\n' + '\\"' * 200_000, "not valid TOML"),
    "open strings": (lambda: "# é\n" + '\\"""' * 100_000, "not valid TOML"),
    "curly quotes": (lambda: "„" * 200_000, "not valid TOML"),
    "returns": (lambda: "\r" * 400_000 + "a\r\r\n", "not valid TOML"),
    "dotted key": (lambda: "a." * 200_000 + "a = 1", "nested too deeply"),
    "accents": (lambda: 'title = "a' + "\u0301\u0316" * 200_000 + '"', "accents"),
    "hexadecimal": (lambda: "title = 0x" + "f" * 100_000, "too large"),
}
TABLES = {
    "short rows": lambda: "a,b\n" + "1,2\n" * 4_900_000,
    "wide rows": lambda: ("1," * 40_000 + "1\n") * 200,
    "padded rows": lambda: "a," * 5_000 + "a\n" + "1,2\n" * 5_000,
}
HUGE = {
    "range": lambda: range(10**9),
    "range past len": lambda: range(10**30),
    "endless": itertools.count,
    "view": lambda: np.broadcast_to(1.0, 10**9),
    "index": lambda: pd.RangeIndex(10**9),
    "shared rows": lambda: [range(10**5)] * 10**5,
}


@pytest.mark.parametrize("kind", FILES)
def test_problem_files(tmp_path, kind):
    text, message = FILES[kind]
    (tmp_path / "p.toml").write_bytes(text().encode())
    with pytest.raises(ec.ProblemError, match=f"p.toml: .*{message}"):
        ec.load(tmp_path / "p.toml")


@pytest.mark.parametrize("kind", TABLES)
def test_data_files(tmp_path, kind):
    (tmp_path / "t.csv").write_text(TABLES[kind]())
    with pytest.raises(ec.ProblemError, match="t.csv: too many cells"):
        read_table(tmp_path / "t.csv")


def test_wide_tables_and_long_cells_are_read(tmp_path):
    (tmp_path / "t.csv").write_text("title\n" + "column;" * 20_000 + "z\n" + "1,5;" * 20_000 + "1" * 100_000 + "x\n")
    assert read_table(tmp_path / "t.csv").numbers(0) == [1.5]


@pytest.mark.parametrize("kind", HUGE)
def test_huge_sequences(kind):
    with pytest.raises(ec.ProblemError, match="w: too many"):
        ec.sweep(sir(), parameters={"w": HUGE[kind]()})
    with pytest.raises(ec.ProblemError, match="w: too many"):
        sir().with_parameters(w=HUGE[kind]())


def test_huge_products():
    with pytest.raises(ec.ProblemError, match="too many cells"):
        ec.sweep(sir(), parameters=dict.fromkeys(["w", "beta", "gamma"], range(1000)))
    with pytest.raises(ec.ProblemError, match="too many cells"):
        options.grid(["w=0:1:1000000", "beta=0:1:1000000"], sir())
    with pytest.raises(ec.ProblemError, match="scenarios: too many"):
        ec.compare(sir(), itertools.repeat("A"))
    with pytest.raises(ec.ProblemError, match="too many cells"):
        ec.spread(sir(), {}, {"w": range(10**9)})


def test_the_total_of_a_grouped_flow_counts_as_its_operations():
    with pytest.raises(ec.ProblemError, match="too many operations"):
        sir(groups={"g": range(20_000)}, flows={"f[g]": {"to": "R", "flux": 1}}, definitions={"d[g]": "f"})


def test_long_groups_and_many_scenarios_load():
    scenarios = {f"s{n}": {"w": n} for n in range(1000)}
    problem = sir(groups={"g": range(8000)}, parameters={"v[g]": np.arange(8000)}, scenarios=scenarios)
    assert problem.parameter_values["v[7999]"] == 7999
    with pytest.raises(ec.ProblemError, match="scenarios.last: unknown parameter"):
        problem.replace(scenarios=scenarios | {"last": {"x": 1}})


@pytest.mark.parametrize(("section", "length"), [("definitions", 30), ("definitions", 1500), ("parameters", 1500)])
def test_chains_load_save_and_simulate(tmp_path, section, length):
    chain = {"d0": 1} | {f"d{n + 1}": f"(d{n} + d{n}) / 2" for n in range(length)}
    regulator(derivatives={"x": f"u - d{length} * x"}, **{section: chain}).save(tmp_path / "p.toml")
    assert ec.simulate(ec.load(tmp_path / "p.toml")).evaluate("final(x)") == pytest.approx(np.exp(-2))


def test_a_model_with_the_most_states_runs():
    problem = ec.Problem(
        horizon=1, groups={"g": list(range(2000))}, states={"x[g]": 1}, flows={"out[g]": {"from": "x[g]", "rate": 1}}
    )
    assert ec.simulate(problem).at([1]).filter(like="x[").to_numpy() == pytest.approx(np.exp(-1))
