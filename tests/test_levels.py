"""Controls with levels, against full enumeration by an integrator and rules that are written out here."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from helpers import sir

import epicontrol as ec
from epicontrol._control.levels import mixed, sequences
from epicontrol._deadline import OutOfTime

pytestmark = pytest.mark.filterwarnings("ignore:infection is still growing")

LEVELS, HOLD, PERIODS = (0, 0.3, 0.6), 8, 8


def tiers(rules=(), **keys):
    control = {"levels": list(LEVELS), "hold": HOLD} | dict(rules)
    return sir(**{"horizon": HOLD * PERIODS, "controls": {"u": control}} | keys)


def chosen(solution, name="u", hold=HOLD):
    return solution.at(np.arange(hold / 2, solution.final_time, hold))[name].to_numpy()


@cache
def every_run(pulse=1.0):
    """u[sequence, period], then S and I as [time, sequence] at steps of 0.05. At t = 20, S is multiplied by `pulse`."""
    u, step = np.array(list(itertools.product(LEVELS, repeat=PERIODS))), 0.05
    course = [np.tile([[0.999], [0.001]], len(u))]
    for count in range(round(HOLD * PERIODS / step)):
        beta, x = 0.5 * (1 - u[:, count // round(HOLD / step)]), course[-1] * [[pulse if count == 400 else 1], [1]]
        slopes = [0]
        for share in (0, 0.5, 0.5, 1):
            s, i = x + share * step * slopes[-1]
            slopes.append(np.array([-beta * s * i, beta * s * i - 0.2 * i]))
        course.append(x + step * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6)
    return u, *np.moveaxis(np.array(course), 1, 0)


def area(values):
    return np.trapezoid(values, dx=0.05, axis=0)


def usual_cost(u, s, i):
    return area(i**2) + 0.05 * HOLD * (u**2).sum(axis=1)


def spent(u, *_):
    return HOLD * u.sum(axis=1)


def steps(u, before=None):
    return np.diff(u) if before is None else np.diff(u, prepend=before)


def lasts(u, periods):
    """Whether every stay but the last has so many periods."""
    return np.array([all([len(list(g)) >= periods for _, g in itertools.groupby(row)][:-1]) for row in u])


EFFORT = {"effort": "integral(u)"}
# The rules of the control, other keys, and from (u, S, I) the cost and which sequences are feasible.
CASES = {
    "plain": ({}, {}, usual_cost, lambda u, s, i: True),
    "cap and dwell": (
        {"dwell": 12},
        {"minimize": EFFORT, "constraints": {"beds": "I <= 0.07"}},
        spent,
        lambda u, s, i: (i.max(axis=0) <= 0.07) & lasts(u, 2),
    ),
    "peak under a budget": (
        {"max_changes": 2, "initial": 0.6},
        {"minimize": {"peak": "peak(I)"}, "constraints": {"budget": "integral(u) <= 12"}},
        lambda u, s, i: i.max(axis=0),
        lambda u, s, i: (spent(u) <= 12 + 1e-9) & ((steps(u, 0.6) != 0).sum(axis=1) <= 2),
    ),
    "ends and instants": (
        {},
        {"constraints": {"end": "final(I) <= 0.004", "day": "I <= (0.03 if t == 20 else 1)", "then": "S(30) >= 0.75"}},
        usual_cost,
        lambda u, s, i: (i[-1] <= 0.004) & (i[400] <= 0.03) & (s[600] >= 0.75),
    ),
    "a ratio, maximised": (
        {},
        {
            "minimize": {},
            "maximize": {"yield": "final(S) / (20 + integral(u))"},
            "constraints": {"c": "final(I) <= 0.002"},
        },
        lambda u, s, i: -s[-1] / (20 + spent(u)),
        lambda u, s, i: i[-1] <= 0.002,
    ),
    "a window": (
        {"start": 16, "stop": 48, "max_changes": 2},
        {},
        usual_cost,
        lambda u, s, i: ~u[:, [0, 1, 6, 7]].any(axis=1) & ((steps(u) != 0).sum(axis=1) <= 2),
    ),
    "easing at a price": (
        {"fall": 0.3 / HOLD, "initial": 0},
        {"minimize": {"all": "integral(u + 40 * change(u)^2)"}, "constraints": {"beds": "I <= 0.06"}},
        lambda u, s, i: spent(u) + 40 / HOLD * (steps(u, 0) ** 2).sum(axis=1),
        lambda u, s, i: (i.max(axis=0) <= 0.06) & (steps(u, 0) > -0.31).all(axis=1),
    ),
}


def assert_best(solution, runs, cost, is_feasible, sense=1):
    costs = np.where(is_feasible(*runs), cost(*runs), np.inf)
    own = np.flatnonzero((runs[0] == chosen(solution)).all(axis=1))[0]
    assert costs[own] == pytest.approx(costs.min(), rel=1e-9)
    assert sense * solution.cost == pytest.approx(costs[own], rel=2e-5)
    assert sense * solution.relaxed_cost <= sense * solution.cost


@pytest.mark.parametrize(
    ("name", "is_enumerated"), [*((name, False) for name in CASES), ("cap and dwell", True), ("a window", True)]
)
def test_the_best_of_all_sequences_is_found(name, is_enumerated, monkeypatch):
    rules, keys, cost, is_feasible = CASES[name]
    if not is_enumerated:  # with a beam far narrower than the tree
        monkeypatch.setattr(sequences, "_MOST_ENUMERATED", 0)
        monkeypatch.setattr(sequences, "_WIDTHS", (30, 30))
    solution = ec.solve(tiers(rules, **keys))
    assert_best(solution, every_run(), cost, is_feasible, -1 if "maximize" in keys else 1)
    assert ("enumerated" if is_enumerated else "no change of one or two periods") in solution.check.conditions


def test_the_number_of_sequences_is_stated():
    u = every_run()[0]
    count = (lasts(u, 2) & ((steps(u) != 0).sum(axis=1) <= 2)).sum()
    assert f"all {count} sequences" in ec.solve(tiers({"dwell": 16, "max_changes": 2})).check.conditions


def test_a_timed_event():
    keys = {"minimize": EFFORT, "constraints": {"beds": "I <= 0.03"}}
    solution = ec.solve(tiers(events={"pulse": {"at": 20, "set": {"S": "0.7 * S"}}}, **keys))
    assert_best(solution, every_run(0.7), spent, lambda u, s, i: i.max(axis=0) <= 0.03)


def test_a_stiff_model():
    """x follows u at once, so each period takes the level nearest to the mean of the target."""
    problem = ec.Problem(
        horizon=4,
        states={"x": 0},
        controls={"u": {"levels": [0, 0.5, 1], "hold": 1}},
        derivatives={"x": "1e5 * (u - x)"},
        minimize={"miss": "integral((x - t / 4)^2)"},
    )
    assert chosen(ec.solve(problem), hold=1).tolist() == [0, 0.5, 0.5, 1]


def test_groups_with_holds_of_their_own(monkeypatch):
    """A knapsack: all 8 units of the budget go where and when they are worth most."""
    monkeypatch.setattr(sequences, "_WIDTHS", (30, 100))
    problem = ec.Problem(
        horizon=12,
        groups={"g": list("abcde")},
        parameters={"h[g]": [1, 2, 3, 4, 2], "worth[g]": [1.0, 1.1, 1.25, 1.3, 0.9]},
        states={"x[g]": 0},
        controls={"u[g]": {"levels": [0, 1], "hold": "h[g]"}},
        derivatives={"x[g]": "worth[g] * t * u[g]"},
        maximize={"gain": "final(sum(x[j] for j in g))"},
        constraints={"budget": "integral(sum(u[j] for j in g)) <= 8"},
    )
    best = np.zeros(9)
    for hold, worth in zip([1, 2, 3, 4, 2], [1.0, 1.1, 1.25, 1.3, 0.9]):
        for start in range(0, 12, hold):
            best[hold:] = np.maximum(best[hold:], best[:-hold] + worth * hold * (start + hold / 2))
    assert ec.solve(problem).cost == pytest.approx(best[-1])


@pytest.mark.parametrize("is_enumerated", [True, False])
def test_levels_beside_a_free_control_and_a_decision(is_enumerated, monkeypatch):
    """With k periods on, v and d share the rest of the way, at a cost of (3.3 - k)^2 / 5."""
    monkeypatch.setattr(mixed, "_MOST_ENUMERATED", 32 * is_enumerated)
    problem = ec.Problem(
        horizon=4,
        parameters={"goal": 3.3},
        states={"x": "d"},
        decisions={"d": {"min": 0, "max": 2}},
        controls={"u": {"levels": [0, 1], "hold": 1, "max_changes": 1}, "v": {"min": 0, "max": 1}},
        derivatives={"x": "u + v"},
        minimize={"effort": "integral(0.2 * t * u + v^2) + d^2"},
        constraints={"reach": "final(x) >= goal", "budget": "integral(t * u) <= 5"},
    )
    solution = ec.solve(problem)
    assert chosen(solution, hold=1).tolist() == [1, 1, 0, 0]
    assert solution.cost == pytest.approx(0.4 + 1.3**2 / 5)
    assert solution.decisions["d"] == pytest.approx(1.3 / 5, rel=1e-4)
    assert solution.shadow_prices["reach"] == pytest.approx(2 * 1.3 / 5, rel=1e-4)
    assert solution.sensitivities["goal"] == pytest.approx(2 * 1.3 / 5, rel=1e-4)
    assert math.isnan(solution.shadow_prices["budget"])


def test_sensitivities_and_saving(tmp_path):
    problem = tiers(
        {"levels": [0, "middle", "top"], "hold": 16},
        parameters={"middle": 0.3, "top": 0.6},
        minimize={"all": "peak(I) + integral(0.002 * u)"},
        constraints={"budget": "integral(u) <= 16"},
    )
    ec.solve(problem).save(tmp_path)
    solution = ec.load_result(tmp_path)
    names = [{0: "0", 0.3: "middle", 0.6: "top"}[level] for level in chosen(solution, hold=16)]
    given = {"u": "{} if t < 16 else {} if t < 32 else {} if t < 48 else {}".format(*names)}
    assert "top" in names
    for name in ("beta", "top"):
        value = problem.parameter_values[name]
        low, high = (ec.simulate(problem.with_parameters(**{name: value + step}), given).cost for step in (-1e-4, 1e-4))
        assert solution.sensitivities[name] == pytest.approx((high - low) / 2e-4, rel=1e-4, abs=1e-9)
    assert math.isnan(solution.sensitivities["middle"]) and math.isnan(solution.shadow_prices["budget"])
    assert "no shadow price" in solution.check.conditions and solution.relaxed_cost < solution.cost


def test_a_relaxed_optimum_that_is_only_local_is_sought_anew():
    """From the guess, the relaxed problem falls into the shallow valley near 0.1."""
    problem = ec.Problem(
        horizon=1,
        states={"x": 0},
        controls={"u": {"levels": [0, 0.47, 1], "hold": 1}},
        derivatives={"x": "u"},
        minimize={"valleys": "integral(1 + (u - 0.1)^2 - exp(-((u - 0.475) / 0.03)^2))"},
    )
    solution = ec.solve(problem, guess={"u": 0.1})
    x = np.linspace(0, 1, 1_000_001)
    assert solution.relaxed_cost == pytest.approx((1 + (x - 0.1) ** 2 - np.exp(-(((x - 0.475) / 0.03) ** 2))).min())


@pytest.mark.parametrize(
    ("rules", "keys", "error", "words"),
    [
        ({}, {"constraints": {"b": "integral(u) == 10"}}, ec.InfeasibleError, "b: .* any allowed sequence.* by 4%"),
        ({"initial": 0.1, "max_changes": 0}, {}, ec.InfeasibleError, "controls.u: .*max_changes"),
        ({}, {"horizon": {"min": 40, "max": 64}}, ec.ProblemError, "`levels` together with a free horizon"),
        ({}, {"minimize": {"late": "integral(I(t - 2))"}}, ec.ProblemError, "`levels` together with delays"),
    ],
)
def test_errors_name_the_cause(rules, keys, error, words):
    with pytest.raises(error, match=words):
        ec.solve(tiers(rules, **keys))


def test_a_search_that_is_cut_short_claims_no_more_than_feasibility(monkeypatch):
    def run_out(*_):
        raise OutOfTime

    monkeypatch.setattr(sequences.SequenceSearch, "search", run_out)
    solution = ec.solve(tiers(minimize=EFFORT, constraints={"beds": "I <= 0.07"}))
    assert set(chosen(solution)) <= set(LEVELS) and solution.evaluate("peak(I)") <= 0.07
    assert solution.check.conditions.startswith("only that it is feasible")


@pytest.mark.parametrize(
    ("rules", "given", "words"),
    [
        ({}, 0.2, "0.2, which is none of its levels"),
        ({"dwell": 16}, "0.3 if 16 <= t < 24 else 0", "t = 16 sooner than dwell"),
        ({"max_changes": 1, "initial": 0}, "0.3 if t < 24 else 0", "changes level 2 times"),
    ],
)
def test_simulate_warns_of_a_policy_that_breaks_the_rules(rules, given, words):
    with pytest.warns(ec.EpicontrolWarning, match=words):
        ec.simulate(tiers(rules), {"u": given})


def test_simulate_accepts_a_solution(recwarn):
    problem = tiers({"dwell": 16, "max_changes": 2, "start": 8, "stop": 44})
    solution = ec.solve(problem)
    assert ec.simulate(problem, solution).cost == pytest.approx(solution.cost) and chosen(solution).any()
    assert not recwarn
