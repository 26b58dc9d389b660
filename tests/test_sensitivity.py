import json
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import sir
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epicontrol as ec
from epicontrol._cli import main
from epicontrol._studies.sensitivity import prcc, sobol

UNIT = {"a": (0, 1), "b": (0, 1)}
RATES = {"beta": (0.3, 0.7), "gamma": (0.1, 0.3)}
PLAIN = ec.Problem(horizon=1, parameters={"a": 1, "b": 1, "c": "2 * a"}, states={"x": 1}, derivatives={"x": "-x"})


def study(problem, outcome, ranges, *arguments, **options):
    return ec.sensitivity(problem, outcome, ranges, *arguments, **{"workers": 1} | options)


def regression(function, parameters=3, samples=400):
    x = prcc.design(parameters, samples, np.random.default_rng(0))
    return prcc.RankRegression("abcd"[:parameters], x, function(*x.T), 1e-14)


def indices(function, parameters=3, samples=1024):
    rng = np.random.default_rng(0)
    return sobol.table("abc"[:parameters], function(*sobol.design(parameters, samples, rng).T), rng)


def ishigami(*shares):
    a, b, c = np.pi * (2 * np.array(shares) - 1)
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def test_sobol_indices_of_the_ishigami_function():
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    shared = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    table = indices(ishigami, samples=2048)
    for kind, variances in {"first": parts, "total": parts + [shared, 0, shared]}.items():
        exact = variances / (parts.sum() + shared)
        assert table[kind].to_numpy() == pytest.approx(exact, abs=0.02)
        assert ((table[f"{kind}_low"] < exact) & (exact < table[f"{kind}_high"])).all()


@pytest.mark.parametrize(("mean", "unit"), [(1e9, 1), (0, 1e-200)])
def test_sobol_indices_of_a_linear_model_at_any_mean_and_scale(mean, unit):
    table = indices(lambda a, b, c: mean + unit * (a + 2 * b), samples=256)
    assert table[["first", "total"]].to_numpy() == pytest.approx(np.outer([0.2, 0.8, 0], [1, 1]), abs=0.02)
    assert not table.loc["c"].any()


def test_sobol_raises_the_samples_to_a_power_of_two_and_says_so():
    result = study(PLAIN, "a", {"a": (1, 2)}, "sobol", 12)
    assert len(result.samples) == 48 and "16 samples" in result.description
    assert result.table.loc["a", "total_low"] < 1 < result.table.loc["a", "total_high"]
    assert "rough" in result.warnings[0]


@given(st.integers(0, 1000), st.integers(12, 60))
def test_prcc_is_the_correlation_of_rank_residuals_even_with_ties(seed, count):
    rng = np.random.default_rng(seed)
    x = rng.random((count, 3)).round(1)
    y = (x @ [1, -2, 0] + rng.random(count)).round(1)
    table = prcc.RankRegression("abc", x, y, 1e-14).table()
    ranks = stats.rankdata(np.column_stack([x, y]), axis=0)
    for place, row in enumerate(table.itertuples()):
        others, pair = np.column_stack([np.ones(count), np.delete(ranks, [place, 3], axis=1)]), ranks[:, [place, 3]]
        r = np.corrcoef((pair - others @ np.linalg.lstsq(others, pair)[0]).T)[0, 1]
        p = stats.beta.sf(r**2, 0.5, (count - 4) / 2)
        ends = np.tanh(np.arctanh(r) + np.array([-1.959964, 1.959964]) / np.sqrt(count - 5))
        assert row[1:] == pytest.approx((r, *ends, p), abs=1e-6)


def test_prcc_of_a_linear_model_of_normal_parameters():
    weights = np.array([1, -2, 0])
    found = regression(lambda *x: weights @ stats.norm.ppf(x), samples=5000)
    spearman = 6 / np.pi * np.arcsin(weights / np.linalg.norm(weights) / 2)
    exact = spearman / np.sqrt(1 - spearman @ spearman + spearman**2)
    assert found.table()["prcc"].to_numpy() == pytest.approx(exact, abs=0.03)
    assert not list(found.caveats())


def test_a_parameter_that_orders_the_outcomes_alone_leaves_the_others_nothing():
    table = regression(lambda a, b, c: -np.exp(a)).table()
    assert table[["prcc", "p"]].to_numpy().tolist() == [[-1, 0], [0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("function", "caveat"),
    [
        (ishigami, "rises and falls with .*'b',"),
        (lambda a, b, c: 5 * a + (b - 0.5) ** 2, "rises and falls with 'b',"),
        (lambda a, b, c: (a - 0.5) * (b - 0.5), "explain only"),
    ],
)
def test_an_effect_that_prcc_cannot_see_is_reported(function, caveat):
    (message,) = regression(function).caveats()
    assert re.search(caveat, message)


def test_numerical_error_does_not_order_a_level_outcome():
    table = regression(lambda a, b, c: np.minimum(a, 0.3) + 1e-16 * b).table()
    assert table.loc["b", "p"] > 0.01


SIGNED = PLAIN.replace(derivatives={"x": "a - 1 - 4 * b * x"}, horizon=3)
DELAYED = sir(parameters={"lag": 0}, flows={"recovery": {"from": "I", "to": "R", "rate": "gamma + I(t - lag)"}})
PULSED = sir(parameters={"day": 9}, events={"dose": {"at": "day", "set": {"S": "S / 2"}}})
DECIDED = sir(decisions={"d": {"min": 0, "max": 1}}, flows={"cure": {"from": "I", "to": "R", "rate": "d"}})


@pytest.mark.parametrize(
    ("problem", "outcome", "ranges", "controls"),
    [
        (ec.load("dengue"), "peak(I1) + final(Sm) / 1e3", {"k": (2, 4), "B": (0.2, 0.4)}, {"c_m": 0.01}),
        (ec.load("age_groups"), "integral(sum(I[j] for j in age))", {"N[65+]": (1e5, 3e5)}, None),
        (sir(), "final(R)", {"seed": stats.loguniform(1e-30, 1e-2), "w": (0, 0.5)}, {"u": "w"}),
        (sir(horizon="1000 * w"), "integral(I)", {"w": (0.02, 0.05)}, None),
        (SIGNED, "final(x)", {"a": (0.2, 2.2)}, None),
        (DELAYED.replace(horizon=20), "final(R)", {"lag": (2, 5)}, None),
        (PULSED, "final(R)", {"day": (5, 30)}, None),
        (DECIDED, "final(R)", {"gamma": (0.1, 0.2)}, {"d": "gamma / 2"}),
    ],
)
def test_each_sample_is_a_plain_simulation(problem, outcome, ranges, controls):
    samples = study(problem, outcome, ranges, samples=5, controls=controls).samples
    for values in samples.sort_values(next(iter(ranges))).iloc[[0, -1]].to_dict("records"):
        found = values.pop("outcome")
        plain = ec.simulate(problem.with_parameters(**values), controls).evaluate(outcome)
        assert found == pytest.approx(plain, rel=1e-8)


def test_r0_follows_the_initial_values_and_the_controls():
    problem = sir(flows={"infection": {"from": "S", "to": "I", "rate": "(1 - u) * beta * I"}})
    found = study(problem, "R0", RATES | {"N": stats.Uniform(a=1, b=3)}, samples=8, controls={"u": 0.5}).samples
    assert found["outcome"].to_numpy() == pytest.approx(found.eval("0.5 * beta * N / gamma").to_numpy(), rel=1e-9)


def test_r0_follows_a_change_of_the_class_that_was_never_infected():
    reinfection = {"from": "R", "to": "I", "rate": "w * I"}
    waning = {"from": "R", "to": "S", "rate": "1e-9 * I"}
    problem = sir(states={"S": 0.6, "I": 0.1, "R": 0.3}, flows={"reinfection": reinfection, "waning": waning})
    for w, found in study(problem, "R0", {"w": (0.1, 0.8)}, samples=5).samples.to_numpy():
        assert found == pytest.approx(ec.r0(problem.with_parameters(w=w)))


def test_the_optimal_cost_of_a_regulator():
    problem = PLAIN.replace(controls={"u": {}}, derivatives={"x": "u"}, minimize={"all": "integral(a^2 * x^2 + u^2)"})
    a, cost = study(problem, "optimal cost", {"a": (1, 2)}, samples=4).samples.to_numpy().T
    assert cost == pytest.approx(a * np.tanh(a), rel=1e-5)


@pytest.mark.slow
def test_workers_do_not_change_the_result():
    one, two = (study(sir(), "final(R)", RATES, samples=70, workers=count) for count in (1, 2))
    assert one.samples.equals(two.samples) and one.table.equals(two.table)


def test_samples_without_an_outcome_are_shown():
    with pytest.warns(ec.EpicontrolWarning, match="1 of 30 samples have no outcome.*At a = -.*NaN"):
        result = study(PLAIN, "sqrt(a) + b", {"a": (-1, 29), "b": (0, 1)}, samples=30)
    failed = result.samples["a"] < 0
    assert result.samples["outcome"].isna().equals(failed) and result.samples["reason"].ne("").equals(failed)
    assert "29 have an outcome" in repr(result)


@pytest.mark.parametrize(
    ("problem", "ranges", "message"),
    [
        (PLAIN, UNIT, "does not depend on 'b'"),
        (PLAIN, {"a": (0, 1), "c": (0, 1)}, "'c' is derived from 'a'"),
        (PLAIN, {"a": stats.norm(0.1, 1)}, "'a' is negative in"),
        (PLAIN, {"a": (0, 1)}, "6 samples are few"),
        (
            PLAIN.replace(groups={"g": ["p", "q"]}, parameters={"c": 1, "n[g]": [1, 2]}),
            {"c": (0, 1), "n": (0, 1)},
            "differ",
        ),
    ],
)
def test_warnings(problem, ranges, message):
    with pytest.warns(ec.EpicontrolWarning, match=message):
        study(problem, "c", ranges, samples=6)


@pytest.mark.parametrize(
    ("outcome", "ranges", "options", "message"),
    [
        ("final(S + I + R)", RATES, {}, "constant"),
        ("peak(S + I + R) - N", RATES, {}, "constant"),
        ("R0", {"N": (1, 2)}, {}, "constant"),
        ("log(beta - 0.5)", RATES, {}, "samples have no outcome.*At beta = 0"),
        ("log(beta - 0.35)", {"beta": (0.3, 0.7)}, {"method": "sobol"}, "samples have no outcome"),
        ("peak(J)", RATES, {}, "outcome.*'J'"),
        ("R0", {"betta": (0, 1)}, {}, "did you mean 'beta'"),
        ("R0", {"beta": (1, 1)}, {}, "ranges.beta: the ends"),
        ("R0", {"beta": stats.gamma}, {}, "ranges.beta: expected a distribution"),
        ("R0", {"beta": stats.randint(1, 2)}, {}, "every sample is 1"),
        ("R0", {}, {}, "expected a range"),
        ("R0", RATES, {"samples": 4}, "at least 5"),
        ("R0", RATES, {"samples": 10**12}, "too many runs"),
        ("R0", RATES, {"method": "sobel"}, "did you mean 'sobol'"),
        ("optimal cost", RATES, {"controls": {"u": 0.1}}, "cannot take controls"),
    ],
)
def test_refusals(outcome, ranges, options, message):
    with pytest.raises(ec.ProblemError, match=message):
        study(sir(), outcome, ranges, **{"samples": 8} | options)


def test_the_command_saves_what_it_prints(tmp_path, monkeypatch, capsys):
    line = "sensitivity sir --outcome R0 --range beta=0.3:0.7,gamma=0.1:1:log --samples 8 --workers 1 --json --out"
    monkeypatch.setattr(sys, "argv", ["epicontrol", *line.split(), str(tmp_path)])
    with pytest.raises(SystemExit, match="0"):
        main()
    printed, samples = json.loads(capsys.readouterr().out), pd.read_csv(tmp_path / "samples.csv")
    assert [row["prcc"] for row in printed["table"]] == pytest.approx(pd.read_csv(tmp_path / "sensitivity.csv")["prcc"])
    assert samples["outcome"].to_numpy() == pytest.approx(samples["beta"] / samples["gamma"])
    assert (samples["gamma"] < 0.1**0.5).sum() == 4


def test_the_chart_has_the_labels_with_the_strongest_first():
    ax = study(PLAIN.replace(labels={"b": "$ per $"}), "-b", UNIT, samples=6).plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"b: \$ per \$", "a"]
    assert [bar.get_width() for bar in ax.patches] == [-1, 0]


def with_births(births="mu * N", **parameters):
    deaths = {"from": ["S", "I", "R"], "rate": "mu"}
    return sir(parameters={"mu": 0.01} | parameters, flows={"birth": {"to": "S", "flux": births}, "death": deaths})


@pytest.mark.parametrize("beta", [0.5, 0.21001])
def test_endemic_elasticities_of_sir_with_births(beta):
    """I = N mu (1 / (gamma + mu) - 1 / beta), and the second value is barely above the threshold."""
    excess = beta / 0.21 - 1
    loss = (1 + 1 / excess) / 0.21
    exact = {"N": 1, "seed": 0, "beta": 1 / excess, "gamma": -0.2 * loss, "w": 0, "mu": 1 - 0.01 * loss}
    assert ec.elasticities(with_births(beta=beta), of="I").to_dict() == pytest.approx(exact, rel=1e-5, abs=1e-6)


def test_endemic_elasticities_follow_a_total_whose_weights_are_parameters():
    """S + k I is conserved, and S = alpha / beta. So I = (N - alpha / beta) / k + I0 = 5."""
    problem = ec.Problem(
        horizon=10,
        infected="I",
        parameters={"N": 10, "I0": 1, "k": 2, "alpha": 1, "beta": 0.5},
        states={"S": "N", "I": "I0"},
        derivatives={"S": "k * (alpha - beta * S) * I", "I": "(beta * S - alpha) * I"},
    )
    exact = {"N": 1, "I0": 0.2, "k": -0.8, "alpha": -0.2, "beta": 0.2}
    assert ec.elasticities(problem, of="I").to_dict() == pytest.approx(exact)


def test_a_parameter_that_ends_a_conserved_total_has_no_elasticity():
    found = ec.elasticities(with_births("b * (S + I + R)", b=0.01), of="S")
    assert found[["mu", "b"]].isna().all() and found[["N", "beta"]].tolist() == pytest.approx([1, -1])


def test_endemic_elasticities_need_no_r0():
    problem, controls = ec.load("prison_screening"), {"tau": 0.1}
    states = [ec.equilibria(problem.with_parameters(p=0.1 * np.exp(step)), controls)[0].state for step in (1e-3, -1e-3)]
    slope = np.subtract(*(np.log(state["I"] / state.sum()) for state in states)) / 2e-3
    assert ec.elasticities(problem, controls, of="I / N")["p"] == pytest.approx(slope, rel=1e-5)


def test_of_several_equilibria_one_must_be_given():
    problem = PLAIN.replace(derivatives={"x": "-(x - a) * (x - 2) * (x - 3 * b)"})
    with pytest.raises(ec.ProblemError, match="are 2 stable"):
        ec.elasticities(problem, of="x")
    highest = ec.equilibria(problem)[-1]
    assert ec.elasticities(problem, of="c * x^2", equilibrium=highest).to_dict() == {"a": 1, "b": 2, "c": 1}
    with pytest.raises(ec.ProblemError, match="other parameters"):
        ec.elasticities(problem.with_parameters(b=2), of="x", equilibrium=highest)
    with pytest.raises(ec.ProblemError, match="changes in time"):
        ec.elasticities(problem, of="x if t > 0.5 else 1", equilibrium=highest)
    with pytest.raises(ec.ProblemError, match="is no stable endemic"):
        ec.elasticities(with_births(beta=0.1), of="I")


@pytest.mark.parametrize("of", ["R0", "I"])
def test_elasticities_at_a_corner_are_warned_of(of):
    problem = ec.Problem(
        horizon=1,
        infected=["I"],
        parameters={"beta": 0.5, "gamma": 0.2, "cap": 0.2},
        states={"S": 0.9, "I": 0.1},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "beta * I"},
            "recovery": {"from": "I", "to": "S", "rate": "min(gamma, cap)"},
        },
    )
    with pytest.warns(ec.EpicontrolWarning, match="corner .* 'gamma'"):
        ec.elasticities(problem, of=of)
    with warnings.catch_warnings(action="error", category=ec.EpicontrolWarning):
        assert ec.elasticities(problem.with_parameters(cap=0.21), of=of)["cap"] == 0
