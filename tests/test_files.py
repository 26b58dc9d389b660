"""No file is lost, a folder holds one run, and what is saved reads back."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, regulator, sir
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from test_cli import run  # noqa: F401

import epicontrol as ec
from epicontrol._folder.names import FILES, MANIFEST
from epicontrol._folder.saving import recover, staged

RELEASED = Path(__file__).parent / "formats" / "1"
CASES = "day,ill\n5,4\n10,20\n20,180\n30,190\n"
FIRST, SECOND = {"a.csv": "1", "r.json": "1", "old/b.csv": "1"}, {"a.csv": "2", "r.json": "2", "new/c.csv": "2"}


@pytest.fixture(autouse=True)
def blank_figures(monkeypatch):
    """Drawing takes most of the time of a save."""

    def savefig(self, target, **_):
        return target.write_text("figure") if isinstance(target, Path) else None

    monkeypatch.setattr(Figure, "savefig", savefig)


@pytest.fixture
def command(run):  # noqa: F811
    return run


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def save(folder, files):
    with staged(folder) as scratch:
        for name, text in files.items():
            (scratch / name).parent.mkdir(exist_ok=True)
            (scratch / name).write_text(text)


def edit(path, old, new):
    assert old in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@pytest.mark.parametrize(
    ("line", "function", "name"),
    [
        ("fit problem.toml data.csv --observe ill=I --estimate beta --out .", "fit", "problem.toml"),
        ("fit sir data.csv --observe ill=I --estimate beta --out .", "fit", "data.csv"),
        ("solve sir --out .", "solve", "costates.csv"),
        ("sweep sir --out .", "sweep", "sweep.md"),
        ("compare sir --out .", "compare", "1-base"),
        ("pareto sir --out .", "pareto", "controls-3.csv"),
        ("reproduce dengue --out .", "reproduce", "figure4.svg"),
    ],
)
def test_a_command_refuses_before_its_work(command, tmp_path, monkeypatch, line, function, name):
    (tmp_path / name).write_text(command("show sir")[1], "utf-8")
    before = contents(tmp_path)
    monkeypatch.setattr(ec, function, None)
    status, _, err = command(line)
    assert (status, f"{name}: not written by epicontrol" in err, contents(tmp_path)) == (2, True, before)


def test_a_command_keeps_its_inputs(command, tmp_path):
    (tmp_path / "cases.csv").write_text(CASES)
    assert command("fit sir cases.csv --observe ill=I --estimate beta,gamma --out out")[0] == 0
    before = contents(tmp_path / "out")
    assert set(before) == {*FILES["fit"], "command.json", MANIFEST}
    for line in ("spread sir out/samples.csv", "simulate out/problem.toml --set beta=1"):
        assert "an input of this command" in command(f"{line} --out out")[2]
    assert contents(tmp_path / "out") == before
    assert command("simulate out/problem.toml --out out")[0] == 0
    assert set(contents(tmp_path / "out")) == {*FILES["trajectory"], "command.json", MANIFEST}
    assert "an input of this command" in command("simulate sir --policy out --out out")[2]


def test_a_second_run_takes_the_place_of_the_first(tmp_path):
    (tmp_path / "samples.csv").write_text("mine")
    ec.compare(regulator()).save(tmp_path)
    assert set(contents(tmp_path / "1-base")) == {*FILES["solution"], MANIFEST}
    ec.sweep(regulator(), out=tmp_path)
    assert set(contents(tmp_path)) == {*FILES["sweep"], "cells.jsonl", MANIFEST, "samples.csv"}
    ec.simulate(regulator()).save(tmp_path)
    assert set(contents(tmp_path)) == {*FILES["trajectory"], MANIFEST, "samples.csv"}


@pytest.mark.parametrize("name", ["a.csv", "old/b.csv", "new", MANIFEST])
def test_a_changed_or_foreign_file_stops_a_save(tmp_path, name):
    save(tmp_path, FIRST)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ec.ProblemError, match=Path(name).name):
        save(tmp_path, SECOND)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["cells.jsonl", "sweep.csv"])
def test_a_sweep_keeps_foreign_files(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(ec.ProblemError, match=f"{name}: not written"):
        ec.sweep(regulator(), out=tmp_path)
    assert contents(tmp_path) == {name: b"mine"}


def test_a_manifest_cannot_name_files_outside_its_folder(tmp_path):
    save(tmp_path / "out", FIRST)
    (tmp_path / "a.csv").write_text("1")
    edit(tmp_path / "out" / MANIFEST, "a.csv", "../a.csv")
    with pytest.raises(ec.ProblemError, match="damaged"):
        save(tmp_path / "out", {})


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("good_moves", range(9))
def test_a_failed_move_rolls_back(tmp_path, monkeypatch, good_moves, error):
    save(tmp_path, FIRST)
    before, replace, moves = contents(tmp_path), os.replace, iter(range(good_moves))

    def failing(source, target):
        if next(moves, None) is None:
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises((ec.ProblemError, KeyboardInterrupt)):
        save(tmp_path, SECOND)
    assert contents(tmp_path) == before


KILLED_SAVE = """
import os, pathlib, signal, sys
from epicontrol._folder.saving import staged
replace, moves = os.replace, iter(range(int(sys.argv[2])))
os.replace = lambda *paths: os.kill(os.getpid(), signal.SIGKILL) if next(moves, None) is None else replace(*paths)
with staged(pathlib.Path(sys.argv[1])) as scratch:
    for name in ("a.csv", "c.csv", "r.json"):
        (scratch / name).write_text("2")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("good_moves", [0, 3, 7])
def test_a_killed_save_is_undone_at_the_next_use(tmp_path, good_moves):
    save(tmp_path, FIRST)
    before = contents(tmp_path)
    assert subprocess.run([sys.executable, "-c", KILLED_SAVE, tmp_path, str(good_moves)]).returncode == -signal.SIGKILL
    assert len({path.read_text() for path in tmp_path.glob("[a-z]*.*")}) <= 1
    recover(tmp_path)
    assert contents(tmp_path) == before


def test_a_report_replaces_only_an_unchanged_report(tmp_path):
    page = tmp_path / "page.html"
    page.write_text("mine")
    with pytest.raises(ec.ProblemError, match="page.html: not written"):
        ec.report(regulator(), page)
    page.unlink()
    for title in ("first\r\n", "second"):
        ec.report(regulator(title=title), page)
    edit(page, "second", "mine")
    with pytest.raises(ec.ProblemError, match="page.html: changed"):
        ec.report(regulator(), page)
    assert list(contents(tmp_path)) == ["page.html"] and "mine" in page.read_text("utf-8")


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "out", copy_function=shutil.copyfile)


def test_a_released_folder_takes_a_new_run(released):
    (released / "costates.csv").write_text("time,S\n")
    (released / "samples.csv").write_text("mine")
    ec.simulate(regulator()).save(released)
    assert set(contents(released)) == {*FILES["trajectory"], MANIFEST, "samples.csv"}


def test_edits_in_a_released_folder_are_kept(released):
    (released / "states.csv").write_text("time,S\n")
    os.utime(released / "states.csv", (time.time() + 3600,) * 2)
    with pytest.raises(ec.ProblemError, match="states.csv: changed"):
        save(released, {})
    edit(released / "problem.toml", "[states]", "[states]  # a note")
    with pytest.raises(ec.ProblemError, match="problem.toml: changed"):
        save(released, {})


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<= 10", "<= 9"),
        ("max = 0.5", "max = 0.4"),
        ("max = 0.5", "max = 0.6"),
        ("max = 0.5", "max = 0.5\nstart = 20"),
        ("horizon = 100", "horizon = 200"),
        ("[constraints]", '[constraints]\ncap = "I <= 0.01"'),
    ],
)
def test_a_released_result_is_checked_again(released, old, new):
    edit(released / "problem.toml", old, new)
    with pytest.raises(ec.ProblemError, match="problem.toml"):
        ec.load_result(released)


def test_a_result_knows_its_problem_by_meaning(tmp_path):
    ec.simulate(sir(constraints={"cap": "I <= 1"})).save(tmp_path)
    path = tmp_path / "problem.toml"
    text = path.read_text()
    same = '# é\ntitle = "Mine"\n' + text.replace("100", "1e2").replace("I <= 1", "I≤1")
    path.write_text(same, "utf-16", newline="\r\n")
    assert ec.load_result(tmp_path).problem.title == "Mine"
    for old, new in [("I <= 1", "I <= 0.9"), ("max = 0.9", "max = 0.8"), ("w = 0.05", "w = 0.06")]:
        path.write_text(text.replace(old, new))
        with pytest.raises(ec.ProblemError, match="no longer match problem.toml"):
            ec.load_result(tmp_path)


@pytest.mark.parametrize("name", ["age_groups", "prison_screening"])
def test_a_saved_problem_reads_like_a_shipped_one(tmp_path, name):
    ec.load(name).save(tmp_path / "p.toml")
    shipped = (ROOT / "problems" / f"{name}.toml").read_text("utf-8").splitlines()
    saved = (tmp_path / "p.toml").read_text("utf-8").splitlines()
    assert set(saved) - {line.split("  #")[0] for line in shipped} <= {
        "format = 1",
        '"ifr[age]" = [2e-05, 0.001, 0.03]',
    }


TEXT = st.lists(
    st.sampled_from("\"'\\\n\r\t\0\x1a\x7f\ufeff\u0303\u2126“”#.= ne²😀") | st.integers(0, 0xD7FF).map(chr)
).map("".join)
NUMBER = st.floats(-1e300, 1e300) | st.integers(-(10**30), 10**30)


@settings(max_examples=30)
@given(text=TEXT, key=TEXT.filter(lambda key: "[" not in key), numbers=st.lists(NUMBER, min_size=1, max_size=30))
def test_any_problem_round_trips(tmp_path_factory, text, key, numbers):
    problem = regulator(
        title=text,
        horizon={"min": 1, "max": 2},
        groups={"g": list(range(len(numbers))), "h": ["a", "b"]},
        parameters={"v[g]": numbers, "M[h, g]": {"a": numbers, "b": 1}, 'v["0"]': 1, "K[h, h, g]": [[numbers] * 2, 0]},
        controls={"u": {"max": float("inf"), "label": text}},
        minimize={key: "integral(u^2)"},
        scenarios={key: {"v": numbers}, key + "2": {}},
    )
    path = tmp_path_factory.getbasetemp() / "round_trip.toml"
    problem.save(path)
    back = ec.load(path)
    assert back == problem and repr(back.parameters) == repr(problem.parameters)


@pytest.mark.parametrize(
    ("index", "first_column"),
    [
        (["beta", "=x"], ["index", "beta", "'=x"]),
        ([0.5, 1.5], ["index", "0.5", "1.5"]),
        (pd.RangeIndex(2, name="day"), ["day", "0", "1"]),
        (pd.RangeIndex(2), ["x", "7", "8"]),
        ([5, 2], ["x", "7", "8"]),
    ],
)
def test_export_keeps_a_meaningful_index(tmp_path, index, first_column):
    ec.export_table(pd.Series([7, 8], index=index, name="x"), tmp_path / "t.csv")
    assert [line.split(",")[0] for line in (tmp_path / "t.csv").read_text().splitlines()] == first_column


@pytest.mark.parametrize("name", ["t.csv", "t.md", "t.tex"])
def test_exported_elasticities_have_their_names(tmp_path, name):
    ec.export_table(ec.elasticities(sir()), tmp_path / name)
    assert "gamma" in (tmp_path / name).read_text()
