import json
import re
import signal
import subprocess
import sys
import time
from functools import partial

import pytest

import epicontrol as ec
from epicontrol._cli import main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        monkeypatch.setattr(sys, "argv", ["epicontrol", *line.split(), *more])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


def test_from_a_shipped_problem_to_a_saved_policy(run, tmp_path):
    (tmp_path / "mine.toml").write_text(run("show dengue")[1], "utf-8")
    status, out, err = run("solve mine.toml --scenario B --set zeta=4/365 --out results --json")
    document = json.loads(out)
    assert (status, err, document["cost"], document["final_time"]) == (0, "", pytest.approx(0.20103402, rel=2e-6), 365)
    assert list(document["check"]) == ["cost_error", "constraint_violation", "optimality"]
    assert json.loads(run("solve results/problem.toml --json")[1])["cost"] == pytest.approx(document["cost"])
    assert json.loads(run("simulate results/problem.toml --policy results --json")[1])["cost"] == pytest.approx(
        document["cost"]
    )
    assert json.loads((tmp_path / "results" / "result.json").read_text())["versions"]["epicontrol"] == ec.__version__


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("list", "prison_screening"),
        ("simulate prison_budget --control tau=0.09635", "1146.6"),
        ("solve lockdown_budget", "14.18"),
        ("sweep prison_screening --scenario A,B --vary beta=1/3000,1/12000", "0.555330"),
        ("compare prison_screening", "0.899402"),
        ("analyze dengue --threshold c_m", "5.450245"),
        ("analyze prison_screening --control tau=0.1", "71.0066"),
        ("reproduce aids", "4.478261"),
        ("bifurcation sirs --vary beta=0.1:0.5:3", "54.5454"),
        ("stochastic si --runs 10", "final_mean"),
        ("strategies sir", "ICER"),
        ("pareto prison_screening --points 3", "screening"),
        ("robust sir samples.csv --objective worst", "feasible"),
        ("spread sir samples.csv --control v=0.01", "effort"),
        ("fit sir cases.csv --observe ill=I --estimate beta,gamma", "identified"),
    ],
)
def test_every_command_prints_a_table_or_one_json_document(run, tmp_path, line, text):
    (tmp_path / "samples.csv").write_text("beta\n0.4\n0.6\n")
    (tmp_path / "cases.csv").write_text("day,ill\n5,4\n10,20\n20,180\n30,190\n")
    status, out, _ = run(line)
    assert (status, text in out) == (0, True)
    status, out, _ = run(line, "--json", *(["--out", "out"] * (line != "list")))
    assert status == 0 and json.loads(out)
    assert line == "list" or (tmp_path / "out" / "problem.toml").exists()


def test_commands_that_write_files(run, tmp_path):
    assert (run("portrait sirs S I --out figures")[0], run("report sir")[0]) == (0, 0)
    assert (tmp_path / "figures" / "portrait.svg").exists() and (tmp_path / "report.html").exists()
    assert run("compare sir --format latex")[1].startswith(r"\begin{tabular}")


def test_set_wins_over_every_scenario(run):
    table = json.loads(run("sweep prison_screening --scenario A,B --set gamma_D=0.5 --set gamma_T=0.5 --json")[1])
    assert [row["cost"] for row in table] == pytest.approx([1.0705622] * 2, rel=2e-6)


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("solve denge", 2, "did you mean 'dengue'"),
        ("solve missing.toml", 2, "missing.toml: no such file"),
        ("solve dengue --set zeta", 2, "NAME=VALUE"),
        ("solve dengue --set zet=1", 2, "did you mean 'zeta'"),
        ("solve dengue --scenario Z", 2, "unknown scenario"),
        ("solve dengue --tolerance x", 2, "tolerance"),
        ("sweep dengue --vary zeta=1,(", 2, "--vary zeta"),
        ("simulate dengue --control c_m=7", 2, "outside its bounds"),
        ("solve prison_budget --set test_budget=-1", 1, "budget: .* cannot be met"),
        ("solve dengue --time-limit 0.0001", 1, "time limit"),
        ("sweep prison_budget --vary test_budget=-1,5000", 1, "1 of 2 rows"),
    ],
)
def test_exit_statuses(run, line, status, message):
    code, _, err = run(line)
    assert code == status and re.search(message, err)


def test_help_and_list_load_no_numerical_library():
    program = "import sys, epicontrol._cli; print({'numpy', 'casadi', 'pandas', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("workers", ["1", "2"])
@pytest.mark.slow
def test_ctrl_c_stops_a_sweep(tmp_path, workers):
    line = [
        sys.executable,
        "-m",
        "epicontrol",
        "sweep",
        "dengue",
        "--vary",
        "zeta=0.001:0.01:5000",
        "--workers",
        workers,
    ]
    # A shell's background jobs inherit an ignored SIGINT.
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*line, "--out", tmp_path], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as process:
        journal = tmp_path / "cells.jsonl"
        while process.poll() is None and not (journal.exists() and len(journal.read_text().splitlines()) > 2):
            time.sleep(0.05)
        time.sleep(0.07)
        process.send_signal(signal.SIGINT)
        try:
            out, err = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (process.returncode, out, "Traceback" in err) == (130, "", False)
    assert '"failed"' not in journal.read_text()
