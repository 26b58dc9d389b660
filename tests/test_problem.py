import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import sir

import epicontrol as ec
from epicontrol._problem.catalogue import shipped


@pytest.mark.parametrize("name", shipped())
def test_shipped_problems_survive_saving_and_pickling(name, tmp_path):
    problem = ec.load(name)
    problem.save(tmp_path / "copy.toml")
    assert ec.load(tmp_path / "copy.toml") == problem == pickle.loads(pickle.dumps(problem))


def test_a_problem_is_immutable():
    states = {"S": 1, "I": 0.1, "R": 0}
    problem = sir(states=states)
    states["S"] = 5
    assert problem.states["S"] == 1
    with pytest.raises(AttributeError):
        problem.horizon = 3
    with pytest.raises(TypeError):
        problem.parameters["beta"] = 3


def test_derived_parameters_follow():
    dengue = ec.load("dengue")
    assert dengue.with_parameters(k=np.int64(6)).parameter_values["m"] == pytest.approx(6 * 0.12 * 23)
    assert dengue.with_scenario("B").parameter_values["gamma_D"] == 0.55
    assert dengue.parameter_values["m"] == pytest.approx(8.28)


def test_other_controls_stay_off():
    solution = ec.solve(ec.load("dengue").with_controls("c_m"))
    assert (solution.controls["c_A"] == 0).all() and (solution.controls["alpha"] == 1).all()
    assert 0.12121862 < solution.cost < ec.simulate(solution.problem).cost


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"flows": {"recovery": {"from": "I", "to": "R", "rate": "gama"}}},
            "flows.recovery: unknown name 'gama'; did you mean 'gamma'",
        ),
        ({"flows": {"recovery": {"form": "I", "rate": 1}}}, "flows.recovery: unknown key 'form'; did you mean 'from'"),
        ({"flows": {"x": {"from": "i", "rate": 1}}}, "flows.x: unknown state 'i'; did you mean 'I'"),
        ({"flows": {"x": {"to": "I", "rate": 1}}}, "needs `flux`"),
        ({"flows": {"x": {"from": "I", "rate": 1, "flux": 1}}}, "either `rate`"),
        ({"flows": {"x": {"from": ["I", "S"], "flux": 1}}}, "list only with `rate`"),
        ({"flows": {"beta": {"from": "I", "rate": 1}}}, "already taken by parameters"),
        ({"minimise": {}}, "did you mean 'minimize'"),
        ({"maximize": {"a": "final(S)"}}, "not both"),
        ({"minimize": {"a": "I"}}, "minimize.a: 'I' varies in time"),
        ({"minimize": {"a": "integral(final(I))"}}, "nested"),
        ({"definitions": {"a": "b", "b": "a"}}, "circular definition"),
        ({"definitions": {"a": "integral(I)"}}, "objectives and constraints only"),
        ({"constraints": {"a": "I < 1"}}, "constraints.a: expected <=, >= or =="),
        ({"constraints": {"a": "0 <= I >= 1"}}, "two constraints"),
        ({"controls": {"u": {"min": 1, "max": 0}}}, "controls.u: min .* above max"),
        ({"controls": {"u": {"min": 0, "max": 1, "off": 2}}}, "outside min and max"),
        ({"controls": {"u": {"min": 0, "max": "I"}}}, "only numbers and parameters"),
        ({"controls": {"u": {"min": 0, "max": 1, "hold": 1e-9}}}, "too many held periods"),
        ({"controls": {"u": 1}}, "controls.u: expected a table"),
        ({"states": {"S": 1, "I": -1, "R": 0}}, "states.I: a compartment cannot start negative"),
        ({"parameters": {"beta": float("nan")}}, "parameters.beta: expected a finite number"),
        ({"parameters": {"beta": True}}, "parameters.beta: expected a number"),
        ({"parameters": {"t": 1}}, "taken by time"),
        ({"derivatives": {"X": 1}}, "derivatives.X: unknown state"),
        ({"horizon": 0}, "horizon: must be positive"),
        ({"horizon": None}, "'horizon' is required"),
        ({"infected": ["J"]}, "infected: unknown state"),
        ({"scenarios": {"A": {"bet": 1}}}, "scenarios.A: unknown parameter 'bet'; did you mean 'beta'"),
        ({"series": {"s": {"times": [0, 50], "values": [1, 2]}}}, "series.s: covers t = 0 to 50"),
        ({"flows": {"x": {"from": "I", "rate": "I * 9^9^9^9"}}}, "flows.x: .* finite number"),
        ({"format": 2}, "upgrade epicontrol"),
        ({"groups": {"g": list(range(100))}, "states": {"S[g, g]": 1}}, "too many states"),
        (
            {
                "groups": {"g": list(range(100))},
                "definitions": {"a": "sum(1 for i in g for j in g for k in g for l in g)"},
            },
            "too many operations",
        ),
    ],
)
def test_errors_name_the_entry_and_the_cause(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        sir(**keys)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"horizon = 1/3", "line 1.*needs quotes"),
        (b"#" * 3_000_000, "larger than the limit"),
        (b"\0\1\2abcdefgh", "not a text file"),
        (b"horizon = 1", "'states' is required"),
    ],
    ids=["syntax", "size", "binary", "incomplete"],
)
def test_errors_name_the_file(tmp_path, content, message):
    (tmp_path / "mine.toml").write_bytes(content)
    with pytest.raises(ec.ProblemError, match=f"mine.toml: .*{message}"):
        ec.load(tmp_path / "mine.toml")


def test_near_miss_among_shipped_names():
    with pytest.raises(ec.ProblemError, match="did you mean 'dengue'"):
        ec.load("denge")


def test_labels_may_share_names():
    problem = sir(minimize={"I": "integral(I)", "my cost [€]": "integral(u)"}, constraints={"u": "u <= 1"})
    assert list(ec.simulate(problem).terms) == ["I", "my cost [€]"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_pasted_from_a_paper(tmp_path, encoding):
    text = "title = “Déclin”\r\nhorizon = 2\r\n[parameters]\r\nµ = 5×10⁻¹\r\nx₀ = −3\r\n"
    text += '[states]\r\nξ = "x₀²"\r\n[derivatives]\r\nξ = "−μ·ξ"\r\n'
    (tmp_path / "p.toml").write_bytes(text.encode(encoding))
    problem = ec.load(tmp_path / "p.toml")
    assert problem.title == "Déclin"
    assert ec.simulate(problem).states["ξ"].iloc[-1] == pytest.approx(9 / np.e)


def test_code_pages(tmp_path):
    text = 'title = "{}"\nhorizon = 1\n[states]\nx = 1\n[derivatives]\nx = 0\n'
    (tmp_path / "a.toml").write_bytes(text.format("Rümmele").encode("cp1252"))
    (tmp_path / "b.toml").write_bytes(text.format("γρίπη").encode("cp1253"))
    assert (ec.load(tmp_path / "a.toml").title, ec.load(tmp_path / "b.toml", encoding="cp1253").title) == (
        "Rümmele",
        "γρίπη",
    )
    with pytest.warns(ec.EpicontrolWarning, match="another code page"):
        ec.load(tmp_path / "b.toml")


def patches(matrix):
    return ec.Problem(
        horizon=3,
        groups={"patch": ["north", "south"], "age": ["0-4", "5+"]},
        parameters={"M[patch, patch]": matrix},
        states={"X[patch, age]": [[1, 2], [0, 0]], 'X["north", "5+"]': 4},
        flows={"move[i in patch, j in patch, age]": {"from": "X[i, age]", "to": "X[j, age]", "rate": "M[i, j]"}},
        minimize={"moved": "integral(move)", "left": 'final(X["north", "0-4"])'},
    )


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 0.5], [0, 0]],
        np.array([[0, 0.5], [0, 0]]),
        pd.DataFrame({"south": [0, 0.5], "north": [0, 0]}, index=["south", "north"]),
    ],
)
def test_several_groups(matrix):
    run, left = ec.simulate(patches(matrix)), np.exp(-1.5)
    assert run.states.iloc[-1].to_dict() == pytest.approx(
        {"X[north,0-4]": left, "X[north,5+]": 4 * left, "X[south,0-4]": 1 - left, "X[south,5+]": 4 * (1 - left)}
    )
    assert run.terms == pytest.approx({"moved": 5 * (1 - left), "left": left})


def test_a_matrix_file_is_matched_by_label_and_never_transposed(tmp_path):
    (tmp_path / "m.csv").write_text("from,south,north\nsouth,0,0\nnorth,0.5,0\n")
    assert patches({"file": tmp_path / "m.csv"}) == patches([[0, 0.5], [0, 0]])


def test_overriding_grouped_parameters():
    problem = ec.load("age_groups").with_parameters(**{"N[65+]": 70})
    assert problem.parameter_values[["N[0-19]", "N[65+]"]].tolist() == [220000, 70]
    assert problem.with_parameters(N=[10, 20, 30]).parameter_values["N[65+]"] == 30
    with pytest.raises(ec.ProblemError, match="2 values for the 3 labels"):
        problem.with_parameters(N=[1, 2])


def test_a_sum_over_a_group_of_one_label():
    problem = ec.Problem(
        horizon=1,
        groups={"town": ["only"]},
        parameters={"N[town]": 2},
        states={"x": "sum(N[j] for j in town)"},
        derivatives={"x": "-x(t - sum(N[j] for j in town))"},
    )
    assert ec.simulate(problem).evaluate("final(x)") == pytest.approx(0, abs=1e-9)
