"""The flow diagram: its arrows add up to the equations, and nothing in it overlaps."""

import json
import random
import sys
from itertools import combinations, pairwise

import numpy as np
import pytest
from helpers import sir
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.patches import FancyBboxPatch, PathPatch, Polygon

import epicontrol as ec
from epicontrol._cli import main
from epicontrol._diagram.formulas import formula
from epicontrol._diagram.graph import flows_of, tree
from epicontrol._problem.evaluate import to_number
from epicontrol._problem.problem import data_of, equations_of


def flows(problem):
    return flows_of(equations_of(problem), data_of(problem))


def plain(text):
    return text.translate(dict.fromkeys(map(ord, " $"))).replace(r"\,", "").replace(r"\;", "")


def arrows(problem):
    return {(flow.source, flow.target, plain(formula(flow.flux))) for flow in flows(problem)}


def from_derivatives(**derivatives):
    parameters = dict.fromkeys("abkp", 0.5)
    return ec.Problem(horizon=1, parameters=parameters, states=dict.fromkeys(derivatives, 1), derivatives=derivatives)


def texts(figure, name):
    return [plain(text.get_text()) for text in figure.axes[0].texts if text.get_label() == name]


def shafts(figure):
    return [patch for patch in figure.axes[0].patches if isinstance(patch, PathPatch) and patch.get_label() != "key"]


def assert_nothing_overlaps(figure):
    """By what the renderer draws, not by what the layout measured."""
    (ax,), renderer = figure.axes, figure.canvas.get_renderer()
    words = [(text.get_label(), text.get_window_extent(renderer).padded(-0.5)) for text in ax.texts]
    boxes = [(box.get_label(), box.get_window_extent()) for box in ax.patches if isinstance(box, FancyBboxPatch)]
    for (name, one), (other, two) in combinations(words, 2):
        assert not one.overlaps(two), (name, other)
    for (name, one), (other, two) in combinations(boxes, 2):
        assert not one.overlaps(two), (name, other)
    for name, extent in words:
        assert figure.bbox.count_contains(extent.corners()) == 4, name
        for own, box in boxes:
            is_inside = name == own != "key"
            assert box.count_contains(extent.corners()) == 4 if is_inside else not box.overlaps(extent), (name, own)
    strokes = [patch for patch in ax.patches if isinstance(patch, PathPatch | Polygon)]
    for patch in strokes:
        path = patch.get_transform().transform_path(patch.get_path())
        for name, extent in [*words, *((name, box.padded(-1)) for name, box in boxes)]:
            assert not path.intersects_bbox(extent, filled=False), (patch.get_label(), name)


def assert_arrows_join_their_boxes(figure):
    patches = figure.axes[0].patches
    boxes = {box.get_label(): box.get_bbox() for box in patches if isinstance(box, FancyBboxPatch)}
    for shaft, head in pairwise(patches):
        if shaft in shafts(figure):
            ends = shaft.get_label().split()[1].split(">")
            for state, point in zip(ends, (shaft.get_path().vertices[0], head.get_xy()[0])):
                touched = [name for name, box in boxes.items() if box.padded(0.01).contains(*point)]
                assert touched == [f"box {state}"] * bool(state)


def random_problem(seed):
    draw = random.Random(seed)
    states = [f"X{place}" for place in range(draw.randint(2, 9))]
    entries = {}
    for place in range(2 * len(states)):
        ends = dict(zip(("from", "to"), draw.sample([*states, None], 2)))
        flux = draw.choice(["k", "u * k", "k * (1 - X0 / k) * X1", " + ".join(["k * X0"] * 9)])
        entries[f"f{place}"] = {key: end for key, end in ends.items() if end} | {"flux": flux}
    names = [name for name in (*states, *entries) if draw.random() < 0.4]
    labels = {name: " ".join(draw.choices(["ill", "asymptomatic", "in care"], k=draw.randint(1, 4))) for name in names}
    keys = {"parameters": {"k": 1}, "controls": {"u": {"min": 0}}, "infected": states[1::2], "labels": labels}
    return ec.Problem(horizon=1, states=dict.fromkeys(states, 1), flows=entries, **keys)


@pytest.mark.parametrize("source", ["tuberculosis", "host_vector_groups", *range(5)])
def test_nothing_overlaps_and_arrows_join_their_boxes(source):
    figure = ec.diagram(ec.load(source) if isinstance(source, str) else random_problem(source))
    assert_nothing_overlaps(figure)
    assert_arrows_join_their_boxes(figure)


def test_dengue_fits_a_page_with_its_populations_apart():
    figure = ec.diagram(ec.load("dengue"))
    assert_nothing_overlaps(figure)
    assert figure.get_figwidth() < 8.5  # so its smallest letters keep about 6 points at a width of 180 mm
    boxes = {box.get_label()[4:]: box for box in figure.axes[0].patches if box.get_label().startswith("box")}
    mosquitoes = np.array([boxes.pop(name).get_bbox().p0 for name in ("Am", "Sm", "Im1", "Im2")])
    people = np.array([box.get_bbox().p0 for box in boxes.values()])
    assert len(people) == 10 and any(people.max(axis=0) < mosquitoes.min(axis=0))
    assert {name for name, box in boxes.items() if box.get_facecolor() != (1, 1, 1, 1)} == {"I1", "I2", "I12", "I21"}
    thick = {shaft.get_label().split()[1] for shaft in shafts(figure) if shaft.get_linewidth() > 1}
    assert thick == {">Am", "Am>", "Sm>", "Im1>", "Im2>"}


def test_the_layout_is_the_same_each_time():
    first, second = (
        [shaft.get_path().vertices.tolist() for shaft in shafts(ec.diagram(random_problem(1)))] for _ in "12"
    )
    assert first == second


def test_a_rate_is_shown_as_a_total_flow_with_its_label():
    figure = ec.diagram(sir(labels={"recovery": "recovery", "I": "ill"}))
    assert texts(figure, "flow I>R") == ["recovery", r"\gammaI"]
    assert texts(figure, "controlled S>I") == [r"(1-u)\betaIS/N"]
    assert texts(figure, "box I") == ["I", "ill"]


def test_interventions_are_found_behind_definitions_parameters_starts_and_events():
    problem = sir(
        decisions={name: {"min": 0, "max": 1} for name in "dqz"},
        parameters={"gamma": "d / 5"},
        states={"S": "1 - q", "I": 0.1, "R": "q"},
        definitions={"f": "(1 - u) * I"},
        flows={"infection": {"from": "S", "to": "I", "rate": "f"}},
        events={"pulse": {"every": 7, "set": {"S": "z * S"}}},
    )
    figure = ec.diagram(problem)
    assert texts(figure, "controlled S>I") == ["fS", "with", "u"]
    assert "f=(1-u)I" in texts(figure, "key")
    assert texts(figure, "controlled I>R") == [r"\gammaI", "with", "d"]
    assert texts(figure, "box S") == ["S", "startswith", "q", "(jumpsatevents)"]
    assert r"\mathrm{every}7{:}S\leftarrow{}zS" in texts(figure, "key")


@pytest.mark.parametrize(
    ("written", "typeset"),
    [
        ("a / b * c", "ac/b"),
        ("a / b / c", "a/(bc)"),
        ("a / (b / c)", "a/(b/c)"),
        ("a - (b - c)", "a-(b-c)"),
        ("-(a + b)", "{-}(a+b)"),
        ("(-a)^2 * 3", r"({-}a)^{2}{\cdot}3"),
        ("2e-7 * I(t - 3) * S(t)", r"2{\times}10^{-7}I(t-3)S"),
        ("sum(a[j] for j in g) * b", r"(\Sigma_{j}a_{j})b"),
    ],
)
def test_formulas_keep_their_meaning(written, typeset):
    assert plain(formula(tree(written))) == typeset


def test_transfers_are_inferred_from_derivatives():
    problem = from_derivatives(
        S="a - b * I * S",
        E="S * I * b - (k + a) * E",
        I="p * k * E - I / 2",
        R="(1 - p) * k * E + 0.5 * I",
        C="b * S * I",
    )
    transfers = {("S", "E", "bIS"), ("E", "I", "pkE"), ("E", "R", "(1-p)kE"), ("I", "R", "I/2")}
    assert arrows(problem) == transfers | {(None, "S", "a"), ("E", None, "aE"), (None, "C", "bSI")}


def test_terms_that_do_not_cancel_make_no_transfer():
    problem = from_derivatives(S="-a * S", I="p * a * S - k * I", R="k * I(t - 1)")
    assert [(flow.source, flow.target) for flow in flows(problem)] == [
        ("S", None),
        (None, "I"),
        ("I", None),
        (None, "R"),
    ]
    # Each element of S loses a, which is more than R gains.
    grouped = problem.replace(
        groups={"g": ["x", "y"]}, states={"S[g]": 1, "R": 0}, derivatives={"S[g]": "-a", "R": "a"}
    )
    assert arrows(grouped) == {("S", None, "a"), (None, "R", "a")}


TERMS = ["a*X", "X*a", "p*a*X", "(1-p)*a*X", "(a+b)*X", "b*X*Y/(Y+Z)", "k*(Y-X)", "k*Y", "-(k*X-Z)", "Z/2", "(1+p)*Z"]
SUMS = st.lists(st.tuples(st.sampled_from("+-"), st.sampled_from(TERMS)).map("".join), min_size=1, max_size=5)


@given(st.tuples(SUMS, SUMS, SUMS))
def test_the_arrows_add_up_to_the_derivatives(sums):
    derivatives = {state: "".join(terms) for state, terms in zip("XYZ", sums)}
    values = dict(zip("abkpXYZ", np.random.default_rng(0).uniform(0.1, 1, 7)))
    found = flows(from_derivatives(**derivatives))
    for state, text in derivatives.items():
        net = sum(to_number(flow.flux, values) * ((flow.target == state) - (flow.source == state)) for flow in found)
        assert net == pytest.approx(eval(text, values.copy()), abs=1e-12)


def test_grouped_states_are_drawn_once_with_loops_between_their_elements():
    ages = ["0-4", "5-64", "65+"]
    entries = {
        f"ageing{a[0]}": {"from": f'S["{a}"]', "to": f'S["{b}"]', "rate": f'k["{a}"]'} for a, b in pairwise(ages)
    }
    entries |= {
        "birth": {"to": 'S["0-4"]', "flux": 1},
        "move[i in age, j in age]": {"from": "I[i]", "to": "I[j]", "rate": 2},
        "infection[age]": {"from": "S[age]", "to": "I[age]", "rate": 3},
        'infection["65+"]': {"from": 'S["65+"]', "to": 'I["65+"]', "rate": 4},
    }
    keys = {"groups": {"age": ages}, "parameters": {"k[age]": 1}, "states": {"S[age]": 1, "I[age]": 1}}
    problem = ec.Problem(horizon=1, flows=entries, **keys)
    assert [(flow.source, flow.target, flow.elements) for flow in flows(problem)] == [
        (None, "S", "into 0-4"),
        ("I", "I", "i → j"),
        ("S", "I", "except 65+"),
        ("S", "I", "for 65+"),
        ("S", "S", "each age to the next"),
    ]
    figure = ec.diagram(problem)
    assert texts(figure, "box S") == [r"S_{\mathrm{age}}"]
    assert_nothing_overlaps(figure)
    assert_arrows_join_their_boxes(figure)


@pytest.mark.filterwarnings("ignore:Glyph")
def test_odd_names_and_labels_are_drawn_as_they_are(tmp_path):
    label, element = r"$5 \frac{ or $6", r"$_{%\^"
    problem = ec.Problem(
        horizon=1,
        groups={"g": [element, "b"]},
        states={"_": 1, "感染[g]": 1},
        flows={"__": {"from": "_", "to": "感染[b]", "flux": f'感染["{element}"]'}},
        labels={"_": label},
    )
    figure = ec.diagram(problem)
    figure.savefig(tmp_path / "odd.png")
    assert label in [text.get_text() for text in figure.axes[0].texts if not text.get_parse_math()]


def test_too_many_boxes_are_refused():
    with pytest.raises(ec.ProblemError, match="too many boxes.*41, and the limit is 40"):
        ec.diagram(from_derivatives(**{f"x{place}": 1 for place in range(41)}))


def test_the_command_writes_a_folder_and_spares_a_users_file(capsys, monkeypatch, tmp_path):
    def status():
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["epicontrol", "diagram", "sir", "--json"])
    assert status() == 0
    picture = tmp_path / json.loads(capsys.readouterr().out)["figure"]
    assert picture.read_bytes().startswith(b"\x89PNG") and picture.with_suffix(".pdf").exists()
    picture.write_text("mine")
    assert status() != 0 and picture.read_text() == "mine"
