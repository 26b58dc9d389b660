"""Labels in figures and tables, and the limits of constraints in figures."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from matplotlib.text import Text

import epicontrol as ec
from epicontrol._drawing.decisions import draw_plane
from epicontrol._labelling import labelled
from epicontrol._problem.labels import label_of
from epicontrol._problem.problem import equations_of


def decay(**constraints):
    """x = 4 exp(-t), and y[g] = (1, 3) exp(-t)."""
    return ec.Problem(
        horizon=2,
        groups={"g": ["a", "b"]},
        parameters={"N": 10, "cost": 1, "room[g]": [1, 6]},
        states={"x": 4, "y[g]": [1, 3]},
        derivatives={"x": "-x", "y[g]": "-y[g]"},
        constraints=constraints,
        labels={"x": "$ at risk $", "y": "ill", "y[b]": "old and ill", "cost": "price"},
    )


def drawn(problem):
    """The lines of each panel, by its label."""
    return {" ".join(ax.get_ylabel().split()): ax.lines for ax in ec.simulate(problem).plot().axes}


X, Y = r"x: \$ at risk \$", "y: ill, all groups"


def test_shipped_problems_label_their_states_and_controls():
    for path in (ROOT / "problems").glob("*.toml"):
        equations = equations_of(ec.load(path))
        assert all(label_of(equations, name) for name in (*equations.states, *equations.controls)), path


def test_labels_go_with_their_names(tmp_path):
    problem = decay()
    problem.save(tmp_path / "p.toml")
    assert ec.load(tmp_path / "p.toml").with_parameters(N=3).with_controls().labels == problem.labels
    smaller = problem.replace(groups={"g": ["a", "c"]}, states={"y[g]": 1}, derivatives={"y[g]": "0"})
    assert dict(smaller.labels) == {"y": "ill", "cost": "price"}
    assert label_of(equations_of(smaller), "y[c]") == "ill, c"
    with pytest.raises(ec.ProblemError, match=r"labels\.x"):
        smaller.replace(labels=problem.labels)


def test_tables_for_people_have_labels_and_others_do_not(tmp_path):
    problem = decay()
    table = labelled(pd.DataFrame({"state": ["y[a]", "y[b]", "y[g]"], "cost": 0}), problem)
    assert list(table) == ["state", "label", "cost"] and table["label"].tolist() == ["ill, a", "old and ill", "ill"]
    result = ec.spread(ec.load("si"), None, {"beta": [0.1]})
    for ending, title in {"csv": "sample,beta,", "md": "beta: transmission", "tex": "beta: transmission"}.items():
        ec.export_table(result, tmp_path / f"t.{ending}")
        assert title in (tmp_path / f"t.{ending}").read_text()
    assert "beta" in result.table and "beta: transmission" in repr(result)
    assert "cost: price" not in repr(ec.spread(problem, None, {"cost": [2]}))


def test_a_limit_is_on_the_panel_of_its_own_quantity():
    lines = drawn(decay(share="peak(x) / N <= 0.4", all="5 - t >= sum(y[j] for j in g)", far="x <= 1000"))
    assert {name: len(own) for name, own in lines.items()} == {X: 1, Y: 2, "x / N": 2}
    (times, share), (_, cap) = (line.get_data() for line in lines["x / N"])
    assert share == pytest.approx(0.4 * np.exp(-times)) and cap == pytest.approx(0.4)
    assert lines[Y][1].get_ydata() == pytest.approx(5 - times)


def test_targets_and_grouped_limits():
    lines = drawn(decay(**{"half": "x(1) >= 2", "each[g]": "y[g] <= room[g]", "budget": "integral(x) <= 3"}))
    assert lines[X][1].get_xydata().tolist() == [[1, 2]]
    ((worst, limit),) = (own for name, own in lines.items() if name not in (X, Y))
    assert worst.get_ydata() == pytest.approx(np.exp(-worst.get_xdata())) and set(limit.get_ydata()) == {1}


def test_a_limit_at_a_lone_instant_is_marked():
    assert drawn(decay(once="x >= (3 if t == 1 else 0)"))[X][-1].get_xydata().tolist() == [[1, 3]]


def test_a_lifted_limit_does_not_squash_the_curve():
    assert drawn(decay(cap="x <= (1e6 if t < 1 else 1.5)"))[X][0].axes.get_ylim()[1] < 5


def test_scenarios_and_samples_with_different_limits():
    problem = ec.Problem(
        horizon=1,
        parameters={"cap": 1, "k": 1},
        states={"x": 0},
        controls={"u": {"min": 0, "max": 5}},
        derivatives={"x": "k + u"},
        maximize={"height": "final(x) - integral(u^2) / 10"},
        constraints={"roof": "x <= cap"},
        scenarios={"low": {"cap": 2}, "high": {"cap": 3}},
    )
    low, high, _, *limits = ec.compare(problem, workers=1).plot().axes[0].lines
    assert [(line.get_color(), line.get_ydata()[0]) for line in limits] == [(low.get_color(), 2), (high.get_color(), 3)]
    assert [len(ec.spread(problem, None, {name: [1, 1.1]}).plot().axes[0].lines) for name in ("k", "cap")] == [2, 1]


def test_strategies_that_coincide_each_have_a_legible_number():
    names = list("abcdefghij")
    table = pd.DataFrame({"strategy": names, "averted": [0] * 4 + [1] * 6, "dominance": ["", "dominated"] * 5})
    ax = draw_plane(equations_of(decay()), table.assign(cost=table["averted"]), ("x", "y"), [], None)
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 10 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert {f"{n}  {name}" for n, name in enumerate(names, 1)} <= {text.get_text() for text in ax.get_legend().texts}
