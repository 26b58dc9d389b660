"""R0 against closed forms, against stability, and across spellings of one model."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import fault, sir

import epicontrol as ec

FAULTS = Path(__file__).parent / "faults"


def model(infected, states, derivatives=None, **keys):
    keys |= {"derivatives": derivatives} if derivatives else {}
    return ec.Problem(horizon=10, infected=infected.split(), states=states, **keys)


def flows(*rows):
    """Flows from (source, target, flux)."""
    named = ({"from": source, "to": target, "flux": flux} for source, target, flux in rows)
    return {f"flow{place}": {key: value for key, value in row.items() if value} for place, row in enumerate(named)}


def spellings(infected, states, rows, seed=0, **keys):
    """One model as flows, as derivatives, multiplied out and reordered. A row is (source, target, factors),
    and a factor is a list of addends or a single one."""
    rng = np.random.default_rng(seed)
    rows = [(a, b, [[each] if isinstance(each, str) else each for each in factors]) for a, b, factors in rows]

    def shuffled(items):
        return [items[place] for place in rng.permutation(len(items))]

    def whole(factors):
        return ["*".join(f"({' + '.join(factor)})" for factor in factors)]

    def expanded(factors):
        products = [[]]
        for factor in factors:
            products = [[*product, f"({addend})"] for product in products for addend in factor]
        return ["*".join(shuffled(product)) for product in products]

    def derivatives(write, order=list):
        terms = {name: ["+ 0"] for name in [*states, None]}
        for source, target, factors in rows:
            terms[source] += [f"- {term}" for term in write(factors)]
            terms[target] += [f"+ {term}" for term in write(factors)]
        return {name: "0 " + " ".join(order(terms[name])) for name in states}

    reordered = {name: states[name] for name in shuffled(list(states))}
    return [
        model(infected, states, flows=flows(*((a, b, *whole(factors)) for a, b, factors in rows)), **keys),
        model(infected, states, derivatives(whole), **keys),
        model(infected, states, derivatives(expanded), **keys),
        model(" ".join(infected.split()[::-1]), reordered, derivatives(expanded, shuffled), **keys),
    ]


def rows_of(text):
    """Rows from 'S > I: 0.5, S, I + A; I > : ...'."""
    rows = []
    for row in text.split(";"):
        ends, factors = row.split(":")
        source, target = (end.strip() or None for end in ends.split(">"))
        rows.append((source, target, [factor.strip().split(" + ") for factor in factors.split(",")]))
    return rows


@pytest.mark.parametrize(
    ("name", "expected"),
    [("virion_uptake", 300 * 0.024 / 2.424), ("reinfection", 2.5), ("hospital_chain", 2.5), ("two_spellings", 1.6)],
)
def test_known_values(name, expected):
    assert ec.r0(fault(name)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("relapse", "list 'R' as infected"),
        ("expanded_sis", "new infections of 'I' cannot be told"),
        ("linear_import", "derivatives.I imports infection"),
        ("empty_group", r"0/0.*empty group.*S\[b\], I\[b\]"),
    ],
)
def test_refusals_name_the_cause(name, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.r0(fault(name))


def test_relapse():
    assert ec.r0(fault("relapse").replace(infected=["I", "R"])) == pytest.approx(0.5 / (1.02 - 0.1 / 0.12))
    for beta in (0.01, 5):  # stability agrees with the wrong number
        with pytest.raises(ec.ProblemError, match="list 'R' as infected"):
            ec.r0(fault("relapse").with_parameters(beta=beta))
    with pytest.raises(ec.ProblemError, match="list 'R' as infected"):
        ec.r0(fault("relapse"), state={"S": 1000})


SIR = "S > I: 0.5, S, I; I > R: 0.2, I"
LITERATURE = {
    "leaky vaccine in SIS": (
        "I",
        {"S": 0.7, "V": 0.3, "I": 0},
        "S > I: 0.5, S, I; V > I: 0.5, 1 + -0.8, V, I; I > S: 0.2, I",
        2.5 * (0.7 + 0.2 * 0.3),
    ),
    "leaky vaccine, frequency-dependent": (
        "I",
        {"S": 810, "V": 90, "I": 40, "R": 60},
        "S > I: 0.5, S, I, 1/(S+V+I+R); V > I: 0.1, V, I, 1/(S+V+I+R); I > R: 0.2, I",
        2.5 * (0.9 + 0.2 * 0.1),
    ),
    "partial immunity, frequency-dependent": (
        "I",
        {"S": 980, "I": 10, "R": 10},
        "S > I: 0.5, S, I, 1/(S+I+R); R > I: 0.4, R, I, 1/(S+I+R); I > R: 0.2, I",
        2.5,
    ),
    "vaccination and waning": (
        "I",
        {"S": 0.5, "V": 0.1, "I": 0.1, "R": 0.3},
        f"{SIR}; V > I: 0.1, V, I; S > V: 0.03, S; V > S: 0.01, V; R > S: 0.002, R",
        2.5 * (0.25 + 0.2 * 0.75),
    ),
    "immune from the start": ("I", {"S": 0.3, "V": 0.4, "I": 0.1, "R": 0.2}, f"{SIR}; S > V: 0, S", 1.5),
    "enhanced second infection": (
        "I J",
        {"S": 0.4, "I": 0.1, "R": 0.3, "J": 0.1, "Z": 0.1},
        "S > I: 0.5, S, I + J; I > R: 0.2, I; R > J: 0.9, R, I + J; J > Z: 0.2, J",
        2.5,
    ),
    "two strains with cross-immunity": (
        "I J",
        {"S": 0.4, "I": 0.1, "J": 0.1, "R": 0.2, "Q": 0.2},
        f"{SIR}; S > J: 0.9, S, J; J > Q: 0.3, J; R > J: 0.4, R, J; Q > I: 0.1, Q, I",
        3,
    ),
    "two populations with one class of dead": (
        "I J",
        {"S": 0.5, "I": 0.5, "T": 3, "J": 0, "D": 0},
        "S > I: 0.5, S, I; T > J: 0.1, T, J + I; I > D: 0.2, I; J > D: 0.2, J",
        2.5,
    ),
    "frequency-dependent SIS": ("I", {"S": 1e8, "I": 1}, "S > I: 0.5, S, I, 1/(S+I); I > S: 0.2, I", 2.5),
    "water (Tien and Earn)": (
        "I W",
        {"S": 0.8, "I": 0.1, "R": 0.1, "W": 5},
        f"{SIR}; S > I: 0.3, S, W; > W: 0.1, I; W > : 0.05, W",
        (0.5 + 0.3 * 2) / 0.2,
    ),
    "cholera (Codeço)": (
        "I B",
        {"S": 9000, "I": 10, "B": 100},
        "> S: 1; S > : 1e-4, S; S > I: S, B, 1/(1e6+B); I > : 0.2, I; > B: 10, I; B > : 0.33, B",
        1e4 * 10 / (1e6 * 0.2 * 0.33),
    ),
    "virions taken up": (
        "I V",
        {"T": 500, "I": 0, "V": 1},
        "> T: 10; T > : 0.01, T; T > I: 2.4e-5, V, T; V > : 2.4e-5, V, T; I > : 0.24, I; > V: 72, I; V > : 2.4, V",
        300 * 0.024 / 2.424,
    ),
    "crowding (Gao and Hethcote)": (
        "I",
        {"S": 50, "I": 5, "R": 5},
        "> S: 0.1, S + I + R; S > I: 0.01, 1 + -0.3, S, I; I > R: 0.2, I; "
        + "; ".join(f"{name} > : 0.001, S + I + R, {name}" for name in "SIR"),
        0.7 / 0.3,
    ),
    "saturating incidence and treatment": (
        "I T",
        {"S": 0.9, "I": 0.1, "T": 0},
        "S > I: 0.5, S, I + 0.1*T, 1/(1+3*I); I > S: 0.2, I; I > T: 0.3, I, 1/(1+I); T > S: 0.5, T",
        1.06,
    ),
    "limited beds": (
        "I H",
        {"S": 0.9, "I": 0.1, "H": 0, "R": 0},
        f"{SIR}; I > H: 0.3, I, 1 + -H/0.2; H > R: 0.1, H",
        1,
    ),
    "progression driven by an uninfected state": (
        "E I",
        {"S": 0.9, "E": 0.1, "I": 0, "Z": 1},
        "S > E: 0.5, S, I; E > I: 0.1, Z, E; E > S: 0.2, E; I > S: 0.1, I; > Z: 2; Z > : Z",
        2.5,
    ),
    "Ross and Macdonald": (
        "X Y",
        {"X": 0.1, "Y": 0},
        "> X: 0.6, Y, 1 + -X; X > : 0.05, X; > Y: 0.2, X, 1 + -Y; Y > : 0.1, Y",
        24**0.5,
    ),
    "tuberculosis with exogenous reinfection (Feng)": (
        "E I",
        {"S": 800, "E": 100, "I": 50, "T": 50},
        "> S: 20; S > E: 8, S, I, 1/(S+E+I+T); T > E: 7, T, I, 1/(S+E+I+T); E > I: 3, E, I, 1/(S+E+I+T); "
        "E > I: 0.005, E; I > T: 2, I; I > E: 0.1, I; " + "; ".join(f"{name} > : 0.02, {name}" for name in "SEIT"),
        8 * 0.005 / (0.025 * 2.12 - 0.005 * 0.1),
    ),
}


@pytest.mark.parametrize("name", LITERATURE)
def test_every_spelling_gives_the_closed_form(name):
    infected, states, text, expected = LITERATURE[name]
    assert [ec.r0(each) for each in spellings(infected, states, rows_of(text))] == pytest.approx([expected] * 4)


@pytest.mark.parametrize(
    "derivative",
    [
        "I * (0.5 * (1 - I) - 0.2)",
        "0.5 * I * max(1 - I, 0) - 0.2 * I",
        "-(I - 1) * I / 2 - I / 5",
        "I * (1 - I) - 0.5 * (1 - I) * I - 0.2 * I",
        "arrivals - 0.2 * I + 0.5 * I * (1 - I)",
    ],
)
def test_sis_in_one_equation(derivative):
    problem = model("I", {"I": 0.1}, {"I": f"k * ({derivative})"}, parameters={"k": 1, "arrivals": 0})
    assert (ec.r0(problem), ec.elasticities(problem)["k"]) == pytest.approx((2.5, 0))


@pytest.mark.parametrize("derivative", ["0.1 * I - 0.2 * I", "I * (0.3 - 0.5 * I)", "0.1 * I - 0.1 * I^2 - 0.2 * I"])
def test_a_hidden_split_is_refused(derivative):
    with pytest.raises(ec.ProblemError, match="cannot be told|merged with the infection"):
        ec.r0(model("I", {"I": 0.1}, {"I": derivative}))


def test_infected_births_count_as_infection_only_as_a_flow():
    text = "> S: 0.1 + -0.04*I; > I: 0.04, I; S > I: 0.5, S, I; S > : 0.1, S; I > : 0.3, I"
    found = [ec.r0(each) for each in spellings("I", {"S": 0.9, "I": 0.1}, rows_of(text))]
    assert found == pytest.approx([0.54 / 0.3] + [0.5 / 0.26] * 3)


@pytest.mark.parametrize("counted", ["0.5 * S * I", "E"])
@pytest.mark.parametrize("start", [0, 0.3])
def test_a_tally_changes_nothing(counted, start):
    rates = {"S": "-0.5 * S * I", "E": "0.5 * S * I - E", "I": "E - 0.2 * I", "C": counted}
    assert ec.r0(model("E I", {"S": 0.8, "E": 0.1, "I": 0.1, "C": start}, rates)) == pytest.approx(2.5)


def test_the_recovered_are_cleared_when_the_susceptible_are_implicit():
    rates = {"I": "0.5 * (1 - R - I) * I - 0.2 * I", "R": "0.2 * I"}
    assert ec.r0(model("I", {"I": 0.1, "R": 0.3}, rates)) == pytest.approx(2.5)


def test_no_transmission_gives_zero():
    for problem in spellings("I", {"S": 0.9, "I": 0.1}, rows_of("S > I: b, S, I; I > S: I"), parameters={"b": 0}):
        assert (ec.r0(problem), *ec.disease_free_state(problem)[["S"]]) == pytest.approx((0, 1))
        assert ec.threshold(problem, "b") == pytest.approx(1)


def test_dengue_over_egg_laying():
    dengue = ec.load("dengue")
    for phi in np.random.default_rng(0).uniform(6, 10, 30):
        squared = 3 * 0.32**2 * 0.66 * 0.78 * (phi * 0.12 - 0.3 / 23) * 23**2 / (phi * (1 / 3 + 1 / 29200))
        assert ec.r0(dengue.with_parameters(phi=phi)) ** 2 == pytest.approx(squared, rel=1e-10)


@pytest.mark.parametrize("seed", range(5))
def test_seir_and_host_vector_over_random_parameters(seed):
    rng = np.random.default_rng(seed)
    b, c, s, g, d = 10 ** rng.uniform(-2, 1, 5)
    m, N, M = 10 ** rng.uniform([-6, 0, 0], [-1, 9, 9])
    keys = {"parameters": {"b": b, "c": c, "s": s, "g": g, "d": d, "m": m, "N": N, "M": M}}
    hosts = "> S: m, N; E > I: s, E; I > R: g, I; " + "; ".join(f"{name} > : m, {name}" for name in "SEIR")
    states = {"S": 0.4 * N, "E": 0, "I": 1e-3 * N, "R": 0.1 * N}
    seir = b * s / ((s + m) * (g + m))
    for problem in spellings("E I", states, rows_of(f"{hosts}; S > E: b, S, I, 1/(S+E+I+R)"), seed, **keys):
        assert ec.r0(problem) == pytest.approx(seir, rel=1e-9)
    vectors = "S > E: b, S, Y, 1/N; > X: d, M; X > Y: c, X, I, 1/N; X > : d, X; Y > : d, Y"
    for problem in spellings("E I Y", states | {"X": 2 * M, "Y": 0}, rows_of(f"{hosts}; {vectors}"), seed, **keys):
        assert ec.r0(problem) ** 2 == pytest.approx(seir * c * M / (N * d), rel=1e-9)


def generated(seed):
    """Susceptible classes with births and deaths, infected stages with random moves, and perhaps a reservoir."""
    rng = np.random.default_rng(seed)
    susceptible = {f"S{place}": rng.uniform(0.2, 2) for place in range(rng.integers(1, 4))}
    stages = [f"I{place}" for place in range(rng.integers(1, 4))]

    def rate(high=1.0):
        return f"{rng.uniform(0.05, high):.4f}"

    rows = [(None, name, ["0.1", repr(size)]) for name, size in susceptible.items()]
    rows += [(name, None, ["0.1", name]) for name in [*susceptible, *stages, "R"]]
    rows += [(name, str(rng.choice(["R", *susceptible])), [rate(), name]) for name in stages]
    rows += [
        (a, b, [rate(), a, f"1/(1+{rate()}*{a})"]) for a in stages for b in stages if a != b and rng.random() < 0.5
    ]
    rows += [(None, "W", [rate(), stages[-1]]), ("W", None, [rate(), "W"])]
    for name in [*susceptible, "R"]:
        sources = [f"{rate(0.6)}*{source}" for source in [*stages, "W"] if source == "I0" or rng.random() < 0.5]
        divisor = rng.choice(["1", "1/(1+I0)", f"1/({'+'.join([*susceptible, *stages, 'R'])})"])
        rows.append((name, str(rng.choice(stages)), [["1", f"-{rate(0.5)}"], name, sources, str(divisor)]))
    return [*stages, "W"], susceptible | dict.fromkeys([*stages, "W", "R"], 0.0), rows


def growth_rate(state, rows):
    """The largest real part of the Jacobian's eigenvalues, by complex steps in Python's own arithmetic."""
    jacobian = {name: np.zeros(len(state)) for name in [*state, None]}
    values = {name: value + 1e-30j * row for (name, value), row in zip(state.items(), np.eye(len(state)))}
    for source, target, factors in rows:
        flux = eval("*".join(f"({f if isinstance(f, str) else '+'.join(f)})" for f in factors), {}, values)
        jacobian[source] -= np.imag(flux) * 1e30
        jacobian[target] += np.imag(flux) * 1e30
    return np.linalg.eigvals([jacobian[name] for name in state]).real.max()


def test_r0_exceeds_one_exactly_when_generated_models_are_unstable():
    unstable = []
    for seed in range(16):
        infected, free, rows = generated(seed)
        start = {name: 0.5 * value + 0.05 for name, value in free.items()}
        found = [ec.r0(each) for each in spellings(" ".join(infected), start, rows, seed)]
        unstable.append(growth_rate(free, rows) > 0)
        assert found == pytest.approx([found[0]] * 4, rel=1e-9), seed
        assert (found[0] > 1) == unstable[-1], seed
    assert 4 <= sum(unstable) <= 12


@pytest.mark.parametrize("seed", range(10))
def test_closed_generated_models_return_the_same_people_in_every_spelling(seed):
    infected, free, rows = generated(seed)
    closed = [row for row in rows if all(row[:2]) or "W" in row[:2]]
    start = {name: value + 0.05 for name, value in free.items()}
    found = [ec.disease_free_state(each)[list(free)] for each in spellings(" ".join(infected), start, closed, seed)]
    assert np.array(found) == pytest.approx(np.array([found[0]] * 4))
    assert found[0].sum() == pytest.approx(sum(start.values()) - start["W"])


def test_an_equilibrium_that_is_unstable_without_infection():
    problem = model("I", {"S": 0, "I": 0}, {"S": "S * (1 - S) - 2 * S * I", "I": "2 * S * I - I"})
    with pytest.raises(ec.ProblemError, match="unstable: 'S' moves away"):
        ec.r0(problem)
    assert ec.r0(problem, state={"S": 1}) == pytest.approx(2)


def test_r0_of_exactly_one():
    assert ec.r0(sir(parameters={"beta": 0.2})) == pytest.approx(1)


def test_every_function_takes_a_state():
    problem, state = ec.load("dose_limit"), {"S": 2000}
    for call in (ec.r0, ec.next_generation_matrix, ec.elasticities, lambda problem: ec.threshold(problem, "c")):
        with pytest.raises(ec.ProblemError, match="give one as `state`"):
            call(problem)
    with pytest.raises(ec.ProblemError, match="no disease-free equilibrium$"):
        ec.disease_free_state(problem)
    assert ec.r0(problem, state=state) == pytest.approx(1.25)
    assert ec.elasticities(problem, state=state)[["c", "e", "b"]].tolist() == pytest.approx([1, 0.5, 0])
    assert ec.threshold(problem, "c", state=state) == pytest.approx(0.0008)


def test_elasticities_of_a_model_in_fractions():
    assert ec.elasticities(fault("chitnis_fractions"))["bhv"] == pytest.approx(0.5)


def test_threshold_before_the_vector_dies_out():
    assert ec.threshold(fault("rodrigues_cape_verde"), "c") == pytest.approx(0.08372, abs=5e-6)


def test_threshold_passes_values_without_r0():
    problem = sir(parameters={"gamma": 0.2})
    assert ec.threshold(problem, "gamma", between=(0, 8)) == pytest.approx(0.5)
    assert ec.threshold(problem, "gamma", between=(-4, 4)) == pytest.approx(0.5)


def test_a_long_run_r0_is_flagged():
    with pytest.warns(ec.EpicontrolWarning, match=r"R0 = 0 is the long-run.*t = 0, R = 2\.49"):
        assert ec.r0(ec.load("sir"), {"v": 0.002}) == 0
    with pytest.warns(ec.EpicontrolWarning) as caught:
        assert ec.threshold(ec.load("sir"), "v") == 0
    assert ["jumps across 1" in str(caught[0].message), "R = 2.49" in str(caught[1].message)] == [True, True]


def test_controls_that_drain_nobody_are_not_flagged():
    with warnings.catch_warnings(action="error"):
        ec.r0(sir(), {"u": 0.5})
        ec.threshold(sir(), "u")
        ec.r0(ec.load("sir"), {"v": 0.002}, state={"S": 1000})


def run(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | environment)


def test_analyze_prints_the_warnings():
    result = run("-m", "epicontrol", "analyze", "sir", "--control", "v=0.002", "--threshold", "v", "--json")
    assert json.loads(result.stdout)["thresholds"] == {"v": 0}
    assert (result.stderr.count("warning: R0 = 0 is the long-run"), result.stderr.count("jumps across 1")) == (1, 1)


def test_mirrored_equilibria_come_in_the_order_of_the_states():
    for beta in np.random.default_rng(0).uniform(0.5, 3, 6):
        rates = {name: f"{beta} * {name} * (1 - {name} - 2 * {other}) - 0.2 * {name}" for name, other in ("AB", "BA")}
        found = ec.equilibria(model("A B", {"A": 0.1, "B": 0.2}, rates))
        assert [(each.state > 0).tolist() for each in found[-2:]] == [[True, False], [False, True]]


@pytest.mark.parametrize(("count", "step"), [(30, "({0} + {0}) / 2"), (1500, "{0} + 1e-9 * S * I")])
def test_long_chains_of_definitions(count, step):
    definitions = {"d0": "0.5 * S * I"} | {f"d{n + 1}": step.format(f"d{n}") for n in range(count)}
    rates = {"S": f"-d{count}", "I": f"d{count} - 0.2 * I"}
    assert ec.r0(model("I", {"S": 1, "I": 0}, rates, definitions=definitions)) == pytest.approx(2.5, rel=1e-5)


def test_a_large_model_has_an_r0_but_no_search_for_equilibria():
    problem = model(
        "I",
        {"S[g]": 0.9, "I[g]": 0.1},
        {"S[g]": "0.2 * I[g] - 0.5 * S[g] * I[g]", "I[g]": "0.5 * S[g] * I[g] - 0.2 * I[g]"},
        groups={"g": [f"g{place}" for place in range(201)]},
    )
    assert ec.r0(problem) == pytest.approx(2.5)
    with pytest.raises(ec.ProblemError, match="too many states to search for equilibria: 402"):
        ec.equilibria(problem)


def test_reinfection_that_is_easier_than_a_first_infection_asks_for_a_state():
    flows = {"again": {"from": "R", "to": "I", "rate": "2 * beta * I"}}
    problem = sir(states={"S": 0.6, "I": 0.1, "R": 0.3}, flows=flows)
    with pytest.warns(ec.EpicontrolWarning, match="recovery leads to 'R'"):
        ec.r0(problem)
    assert ec.r0(problem, state={"S": 1}) == pytest.approx(2.5)


@pytest.mark.parametrize("infectious", ["max(I, 0)", "abs(I)", "(I if I > 0 else 0)", "min(I, 0.5)"])
def test_a_kink_at_zero_is_read_on_the_side_of_infection(infectious):
    problem = sir(flows={"infection": {"from": "S", "to": "I", "rate": f"beta * {infectious}"}})
    assert (ec.r0(problem), ec.threshold(problem, "beta")) == pytest.approx((2.5, 0.2))
    treated = sir(flows={"cure": {"from": "I", "to": "R", "flux": f"0.3 * {infectious}"}})
    assert ec.r0(treated) == pytest.approx(1)


@pytest.mark.parametrize("travelling", ["S", "I", "SIR"])
@pytest.mark.parametrize("recovers_into", ["S", "R"])
def test_patches_keep_their_people_while_travel_is_closed(travelling, recovers_into):
    rows = [(f"{kind}{a}", f"{kind}{b}", f"m * {kind}{a}") for kind in travelling for a, b in ("ab", "ba")]
    for patch, beta in (("a", 0.001), ("b", 0.0003)):
        rows += [
            (f"S{patch}", f"I{patch}", f"{beta} * S{patch} * I{patch}"),
            (f"I{patch}", f"{recovers_into}{patch}", f"0.2 * I{patch}"),
            (f"R{patch}", f"S{patch}", f"0.01 * R{patch}"),
        ]
    states = {"Sa": 60, "Ia": 10, "Ra": 30, "Sb": 495, "Ib": 5, "Rb": 0}
    problem = model("Ia Ib", states, flows=flows(*rows), parameters={"m": 0})
    assert ec.disease_free_state(problem)[["Sa", "Sb"]].tolist() == pytest.approx([100, 500])
    assert ec.r0(problem) == pytest.approx(0.0003 * 500 / 0.2)
