"""Studies, figures, reports and commands under decisions, events and levels."""

import html
import itertools
import json
import math
import re
import sys

import numpy as np
import pytest

import epicontrol as ec
from epicontrol._cli import main

TEXT = "=<b>$x$"  # a formula to a spreadsheet, markup to a browser, and mathematics to Matplotlib


def cull(**keys):
    """A share f is culled at t = 1. The cost (1 - f)^2 + w f^2 is least at f = 1 / (1 + w)."""
    defaults = {
        "horizon": 2,
        "parameters": {"w": 1, "most": 1},
        "decisions": {"f": {"min": 0, "max": "most", "label": TEXT}},
        "states": {"x": 1},
        "derivatives": {"x": 0},
        "events": {TEXT: {"at": 1, "set": {"x": "(1 - f) * x"}}},
        "minimize": {"left": "final(x^2)", "effort": "w * f^2"},
    }
    return ec.Problem(**defaults | keys)


def tiers(**keys):
    """Four periods, in each of which one unit may be removed; the later ones cost more."""
    defaults = {
        "horizon": 4,
        "parameters": {"w": 1},
        "states": {"x": 4},
        "controls": {"u": {"levels": [0, 1], "hold": 1}},
        "derivatives": {"x": "-u"},
        "minimize": {"left": "final(x^2)", "effort": "integral(w * (1 + floor(t)) * u)"},
    }
    return ec.Problem(**defaults | keys)


def test_a_sweep_lists_decisions_and_resumes_with_them(tmp_path):
    tables = [ec.sweep(cull(), parameters={"w": 3, "most": [1, -1]}, workers=1, out=tmp_path) for _ in range(2)]
    assert tables[0]["f"].tolist() == pytest.approx([0.25, math.nan], rel=1e-3, nan_ok=True)
    assert tables[0].equals(tables[1])


def test_tables_give_the_relaxed_cost_beside_that_of_levels():
    # Removing r costs (4 - r)^2 + 3 + 3 (r - 2) for r from 2 to 3: 7 at either end, and 6.75 in the middle.
    for table in (ec.sweep(tiers(), workers=1), ec.compare(tiers(), workers=1).table):
        assert table.loc[0, ["cost", "relaxed_cost"]].tolist() == pytest.approx([7, 6.75], rel=1e-5)


def test_a_comparison_of_runs_whose_events_differ():
    events = {"cull": {"at": "1 / (1 + w)", "set": {"x": "(1 - f) * x"}}}
    comparison = ec.compare(cull(events=events, scenarios={"cheap": {"w": 1}, "dear": {"w": 2}}), workers=1)
    assert comparison.table[["f", "no_control"]].to_numpy() == pytest.approx(np.array([[1 / 2, 1], [1 / 3, 1]]), 1e-3)
    strokes = comparison.plot().axes[1].collections
    assert [each.get_segments()[0][0, 0] for each in strokes[:2]] == pytest.approx([1 / 2, 1 / 3])


def test_decisions_are_strategies_too():
    # The control alone costs x^2 + (1 - x)^2 / 4 at best, and the decision alone x^2 + (1 - x)^2.
    problem = cull(
        controls={"u": {"min": 0, "max": 1}},
        derivatives={"x": "-u"},
        events={"cull": {"at": 1, "set": {"x": "x - f"}}},
        minimize={"left": "final(x^2)", "effort": "f^2 + integral(u^2) / 2"},
    )
    table = ec.strategies(problem, "final(x)", "effort", workers=1).table.set_index("strategy")
    assert table["outcome"].to_dict() == pytest.approx({"no control": 1, "u": 1 / 5, "f": 1 / 2, "u + f": 1 / 6}, 1e-3)
    assert table["f"].to_dict() == pytest.approx({"no control": 0, "u": 0, "f": 1 / 2, "u + f": 1 / 6}, 1e-3)


def test_an_allocation_under_an_equality_is_an_intervention():
    problem = cull(states={"x": "1 - f"}, events=None, constraints={"stock": "f == 0.3"})
    assert problem.with_controls().decisions["f"]["max"] == 0


def test_no_control_starts_from_its_own_periodic_state():
    problem = ec.Problem(
        horizon=3,
        decisions={"x0": {"min": 0.1, "max": 3}},
        states={"x": "x0"},
        controls={"u": {"min": 0, "max": 1}},
        derivatives={"x": "2 - x - u"},
        minimize={"cases": "integral(x)", "effort": "integral(u^2)"},
        constraints={"same": "final(x) == x(0)", "cap": "x <= 1.8"},
    )
    table = ec.strategies(problem, "integral(x)", "effort", workers=1).table
    assert table["strategy"].tolist() == ["no control", "u"]
    assert table[["x0", "outcome"]].to_numpy() == pytest.approx(np.array([[2, 6], [1.5, 4.5]]), rel=1e-3)
    assert ec.compare(problem).table.loc[0, "no_control"] == pytest.approx(6, rel=1e-5)


def test_the_front_of_a_decision():
    table = ec.pareto(cull(), points=3, workers=1).table
    assert table["f"].tolist() == pytest.approx([1, 0.5, 0], abs=2e-3)
    assert np.sqrt(table[["left", "effort"]]).sum(axis=1).tolist() == pytest.approx([1, 1, 1])


def test_no_point_of_a_front_of_levels_is_dominated():
    points = ec.pareto(tiers(), points=4, workers=1).table[["left", "effort"]].to_numpy()
    every = np.array([[(4 - sum(u)) ** 2, np.dot(u, [1, 2, 3, 4])] for u in itertools.product([0, 1], repeat=4)])
    for point in points.round(6):
        assert every[(every <= point).all(axis=1)].tolist() == [point.tolist()]
    assert len(np.unique(points.round(6), axis=0)) >= 3


def test_spread_replays_decisions_also_outside_a_samples_range():
    table = ec.spread(cull(), ec.simulate(cull(), {"f": 0.5}), {"w": [1, 3], "most": [1, 0.4]}).table
    assert table["cost"].tolist() == pytest.approx([0.5, 1])
    assert table["excess: decision f"].tolist() == pytest.approx([0, 0.2])
    assert table["feasible"].tolist() == [True, False]
    with pytest.raises(ec.ProblemError, match="'f' is a decision"):
        ec.spread(cull(), None, {"f": [0.1, 0.2]})


def test_a_figure_shows_jumps_events_and_decisions():
    states, events, decisions = ec.simulate(cull(), {"f": 0.25}).plot().axes
    times, values = states.lines[0].get_data()
    assert times[np.abs(np.diff(values)).argmax()] == pytest.approx(1, abs=1e-8)
    assert [label.get_text() for label in events.get_yticklabels()] == [TEXT.replace("$", r"\$")]
    assert [line.get_xdata()[0] for line in decisions.lines] == [0.25, 0]


def reported(problem, folder):
    ec.report(problem, folder / "report.html")
    page = (folder / "report.html").read_text("utf-8")
    assert "<b>" not in page
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def test_a_report_of_decisions_and_events(tmp_path):
    text = reported(cull(constraints={"band": "0.1 <= f <= 0.25"}), tmp_path)
    assert f"decision label value f {TEXT} 0.25" in text and f"event firings at {TEXT} 1 1" in text
    assert "the cost changes by -1 per unit of the upper bound" in text
    assert "no step in the searched decisions" in text and "minimum principle" not in text


def test_a_report_of_levels(tmp_path):
    text = reported(tiers().with_parameters(w=1.1), tmp_path)
    assert "from until level 0 2 1 2 4 0" in text and "the total would be 7.1775" in text


def test_decisions_and_events_on_the_command_line(tmp_path, monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["epicontrol", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    cull().save("cull.toml")
    document = json.loads(run("simulate cull.toml --control f=1/4 --json")[1])
    assert (document["decisions"], document["events"]) == ({"f": 0.25}, [{"time": 1, "event": TEXT}])
    status, out = run("solve cull.toml --out best")
    assert status == 0 and re.search(r"decision: f +0\.(5|4999)", out) and "Events" in out and "Controls" not in out
    assert (tmp_path / "best" / "events.csv").read_text() == f"time,event\n1.0,'{TEXT}\n"
    assert ec.load_result("best").events.to_numpy().tolist() == [[1, TEXT]]
    replayed = json.loads(run("simulate cull.toml --policy best --set w=3 --json")[1])
    assert replayed["cost"] == pytest.approx(1, rel=1e-3)
    (tmp_path / "decisions.csv").write_text("my own")
    status, out = run("solve cull.toml --out . --tolerance 5")  # refused before the solver sees its bad option
    assert status == 2 and "decisions.csv" in out
