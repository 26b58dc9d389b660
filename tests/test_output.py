"""Saved results, figures, exported tables and the report."""

import json
import math
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import sir, solved

import epicontrol as ec

HOSTILE = "=1+1 <script>x</script> $\\frac$ 50% a_b|c"


def test_a_solution_is_saved_whole(tmp_path):
    solution = solved("prison_budget")
    solution.save(tmp_path / "new" / "run")
    back = ec.load_result(tmp_path / "new" / "run")
    assert (back.problem, back.check, back.shadow_prices, back.cost) == (
        solution.problem,
        solution.check,
        solution.shadow_prices,
        solution.cost,
    )
    assert back.sensitivities == pytest.approx(solution.sensitivities)
    assert pd.read_csv(tmp_path / "new" / "run" / "states.csv", index_col="time").to_numpy() == pytest.approx(
        solution.states.to_numpy()
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: ec.simulate(sir(), {"u": lambda t: t / 200}),
        lambda: ec.solve_robust(sir(), {"beta": [0.4, 0.6]}, "worst"),
    ],
)
def test_other_results_are_saved_whole(tmp_path, make):
    result = make()
    result.save(tmp_path)
    back = ec.load_result(tmp_path)
    assert (type(back), back.terms) == (type(result), pytest.approx(result.terms))


def test_format_1_still_opens():
    solution = ec.load_result(Path(__file__).parent / "formats" / "1")
    assert (solution.cost, solution.shadow_prices["budget"]) == pytest.approx((0.5949025, -0.01342495), rel=1e-6)
    assert solution.switching_times["u"] == pytest.approx([14.180, 34.180], abs=1e-3)
    assert solution.sensitivities["beta"] == pytest.approx(1.17071, rel=1e-4)


def test_a_changed_or_newer_result_is_refused(tmp_path):
    ec.simulate(sir()).save(tmp_path)
    sir(parameters={"beta": 1}).save(tmp_path / "problem.toml")
    with pytest.raises(ec.ProblemError, match="recorded cost"):
        ec.load_result(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ec.ProblemError, match="result.json: .* format 1, not 2"):
        ec.load_result(tmp_path)


def test_a_failed_save_leaves_the_folder_as_it_was(tmp_path, monkeypatch):
    (tmp_path / "states.csv").write_text("earlier")
    run = ec.simulate(sir())

    def full_disk():
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(run, "plot", full_disk)
    with pytest.raises(ec.ProblemError, match="No space left"):
        run.save(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"states.csv": "earlier"}


def test_figures_have_labels_units_and_a_legend():
    own = plt.figure()
    assert solved("dengue").plot(["I1", "prevalence"], figure=own) is own
    assert [ax.get_ylabel() for ax in own.axes][:4] == [
        "I1: first infection,\nserotype 1",
        "prevalence: share of people\ninfected",
        "c_A: larvicide",
        "c_m: adulticide",
    ]
    assert {ax.get_xlabel() for ax in own.axes} == {"time (day)"}
    assert [text.get_text() for text in own.legends[0].texts] == ["optimal", "no control"]
    assert solved("age_groups").plot().axes[0].get_ylabel() == "S: susceptible, all groups"


def test_users_text_stays_text(tmp_path):
    problem = sir(
        title=HOSTILE,
        source=HOSTILE,
        time_unit=HOSTILE,
        minimize={HOSTILE: "integral(I^2 + u^2)"},
        scenarios={f"../{HOSTILE}": {"w": 1}},
        constraints={HOSTILE: "I <= 1"},
    )
    comparison = ec.compare(problem)
    comparison.save(tmp_path / "out")
    ec.report(problem, tmp_path / "out" / "report.html")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    text = {kind: (tmp_path / "out" / f"comparison.{kind}").read_text() for kind in ("csv", "md", "tex")}
    assert ",'=1+1" in text["csv"]
    assert r"\<script\>" in text["md"] and r"a\_b\|c" in text["md"]
    assert r"50\% a\_b" in text["tex"] and r"\$\textbackslash" in text["tex"]
    for page in (
        (tmp_path / "out" / "report.html").read_text(),
        comparison._repr_html_(),
        comparison.solutions[f"../{HOSTILE}"]._repr_html_(),
    ):
        assert "<script>" not in page and "&lt;script&gt;" in page


def test_export_by_file_ending(tmp_path):
    ec.export_table(pd.DataFrame({"name": ["a"], "x": [0.5]}), tmp_path / "t.md")
    assert (tmp_path / "t.md").read_text() == "| name | x |\n| :--- | ---: |\n| a | 0.5 |\n"


@pytest.mark.parametrize(
    ("name", "texts"),
    [
        ("dengue", ["R₀ = 5.45", "0.1212186", "0.1654049", "Scenarios", "minimum principle"]),
        ("sis_immigration", ["imports infection"]),
        ("age_groups", ["∑"]),
    ],
)
def test_the_report_stands_alone(tmp_path, name, texts):
    ec.report(ec.load(name), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(text in page for text in ["<math", *texts])
    assert set(re.findall(r'(?:src|href)="(\w+):', page)) == {"data"}


def test_a_saved_result_with_levels_a_decision_and_an_event_still_opens():
    # One period on costs 0.5 + 1 - 1/e and leaves 1/e; the dose d then costs d^2 and leaves 2 (1 - d) / e to come.
    solution, left = ec.load_result(Path(__file__).parent / "formats" / "1_policies"), math.exp(-1)
    assert solution.cost == pytest.approx(1.5 + left**2 + 2 * left * (1 - left), rel=1e-6)
    assert (solution.decisions["dose"], solution.sensitivities["price"]) == pytest.approx((left, 1), rel=1e-6)
    assert solution.relaxed_cost < solution.cost and "enumerated" in solution.check.conditions
