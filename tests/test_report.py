"""The report's opening words and formulas, and the command that derives."""

import json
import re
import sys
from xml.etree import ElementTree

import pytest
from helpers import case, regulator, sir, solved

import epicontrol as ec
from epicontrol._cli import main
from epicontrol._problem.problem import equations_of
from epicontrol._report.finding import counted_as_cases, finding
from epicontrol._report.formulas import Formulas


def opening(solution):
    return " ".join(finding(solution, ec.simulate(solution.problem)))


def test_the_finding_gives_cases_cost_and_the_time_of_a_lockdown():
    solution = solved("lockdown_budget")
    without, (start, stop) = ec.simulate(solution.problem), solution.switching_times["u"]
    before, after = (0.99 - run.states["S"].iloc[-1] for run in (without, solution))
    text = opening(solution)
    assert f"averts {before - after:.4g} of {before:.4g} new cases (25%)" in text
    assert f"The optimal cost is {after:.4g}, 25% below the {before:.4g} of no control." in text
    assert f"is at its highest, 0.5, from t = {start:.3g} to {stop:.3g}." in text


def test_the_finding_counts_people_and_not_mosquitoes():
    text = opening(solved("dengue"))
    cases = ec.simulate(case("dengue")).evaluate("integral(first1 + first2 + second1 + second2)")
    assert f"of {cases:,.0f} new cases" in text and "the peak of I1 (first infection, serotype 1) from 60,668" in text
    assert (
        re.search(r"\(adulticide\) peaks on day 2\d(\.\d)?, at 0.08", text)
        and "(breeding sites left) is lowest" in text
    )
    both = " ".join(finding(ec.simulate(case("dengue").replace(strategies=None)), None))
    assert f"{cases:,.0f} new cases in the population of I1" in both and "new cases in the population of Im1" in both


def test_the_moves_that_count_as_cases_are_named():
    assert counted_as_cases(sir()).startswith("New cases are the moves from S to I;")
    assert not counted_as_cases(regulator())


def test_cases_are_found_in_derivatives_too_unless_some_may_be_hidden():
    rates = {"S": "-(beta * I + gamma) * S", "I": "beta * S * I - gamma * I", "R": "gamma * (S + I)"}
    run = ec.simulate(sir().replace(flows=None, derivatives=rates))
    assert f"there are {run.evaluate('integral(beta * S * I)'):.4g} new cases" in finding(run, None)[0]
    unmatched = run.problem.replace(derivatives=rates | {"I": "beta * S * I + 0.1 * R * I - gamma * I"})
    assert "cases" not in finding(ec.simulate(unmatched), None)[0]


def test_the_finding_says_when_no_control_is_cheaper_only_by_breaking_a_constraint():
    assert "against 0 with no control, which breaks the constraint ‘cap’." in opening(solved("prevalence_cap"))


@pytest.mark.parametrize(
    ("kind", "source", "text"),
    [
        ("value", "I[age](t - tau)^2", "(Iage(t−τ))2"),
        ("value", "floor(t) + ceil(t) * ln(x(30))", "⌊t⌋+⌈t⌉ln(x(30))"),
        ("value", "2 * ((t + 1) % 7)", "2((1+t)mod7)"),
        ("value", "change(u)", "dudt"),
        ("value", "1 / x if x > 0 else 0.035", "{1xif x>00.035otherwise"),
        ("value", '(2 * I["<b>"])^1e9', None),
        ("value", {"<b>": 1, "old": ["t", 2]}, "<b>: 1,old: t,2"),
        ("value", "3 * 10^x * exp(x) if x < 1 else 0", "{3⋅10xexif x<10otherwise"),
        ("relation", "0 <= x <= 1", "0≤x≤1"),
    ],
)
def test_notation_as_mathml(kind, source, text):
    problem = regulator(groups={"age": ["<b>"]}, parameters={"tau": 1}, states={"x": 1, "I[age]": 1})
    markup = getattr(Formulas(equations_of(problem)), kind)(source)
    shown = "".join(ElementTree.fromstring(markup).itertext()).replace("\xa0", " ")
    assert "<b>" not in markup and (shown == text if text else "I<b>" in shown)


def test_derive_on_the_command_line(tmp_path, monkeypatch, capsys):
    def run(line):
        monkeypatch.setattr(sys, "argv", ["epicontrol", "derive", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, "".join(capsys.readouterr())

    monkeypatch.chdir(tmp_path)
    sir().save("mine.toml")
    latex = ec.optimality_system(sir()).latex()
    assert run("mine.toml --format latex --out paper") == (0, latex)
    assert (tmp_path / "paper" / "section.tex").read_text() == latex and latex in (
        tmp_path / "paper" / "document.tex"
    ).read_text()
    assert json.loads(run("mine.toml --json")[1])["adjoints"]["R"] == "0"
    assert "R0 = beta * (1 - u) / gamma" in run("mine.toml --r0")[1]
    status, message = run("dengue_campaigns")
    assert status == 2 and "`levels`" in message
