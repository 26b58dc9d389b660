import math
import pickle
import warnings

import pytest
from helpers import sir

import epicontrol as ec


def decay(rate=0, **keys):
    """x = exp(-t), and y is the integral of `rate`."""
    defaults = {
        "horizon": 10,
        "parameters": {"a": 2, "tau": 1},
        "states": {"x": 1, "y": 0},
        "controls": {"u": {"min": 0, "max": 1}},
        "derivatives": {"x": "-x", "y": rate},
    }
    return ec.Problem(**defaults | keys)


def area(rate, given=None, **keys):
    return ec.simulate(decay(rate, **keys), given).evaluate("y(10)")


@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        ("x(t) + u(t)", 1 - math.exp(-10)),
        ("x(t - tau)", 2 - math.exp(-9)),
        ("x(t − tau - 1)", 3 - math.exp(-8)),
        ("x(t - 0)", 1 - math.exp(-10)),
        ("x(0)", 10),
        ("e^-t * ln(e^a)", 2 - 2 * math.exp(-10)),
        ("t % 7", 49 / 2 + 9 / 2),
        ("2 * t % 5 / 5", 5),
        ("floor(t / 3)", 3 + 6 + 3),
        ("ceil(t / 3)", 3 + 6 + 9 + 4),
        ("1 if t % 3 < 1 else 0", 4),
        ("floor(0.3 / 0.1) + -a % 3", 40),
    ],
)
def test_notation_against_integrals(rate, truth):
    assert area(rate) == pytest.approx(truth, rel=1e-8)


def test_the_past_of_states_controls_and_definitions():
    assert area("x(t - 1)", history={"x": "x(0) * e^-t"}) == pytest.approx(math.e - math.exp(-9))
    assert area("u(t - a)", {"u": 1}) == pytest.approx(8)
    assert area("u(t - a)", {"u": 1}, history={"u": "-t / 2"}) == pytest.approx(9)
    assert area("d(t - 1)", definitions={"d": "x^2"}) == pytest.approx(1.5 - math.exp(-18) / 2)


def test_change_is_a_slope_or_a_step_over_hold():
    assert area("change(u)^2", {"u": "t / 10"}) == pytest.approx(0.1)
    held = {"u": {"min": 0, "max": 1, "hold": 5, "initial": 0.1}}
    assert area("change(u)^2", {"u": "0.3 if t < 5 else 1"}, controls=held) == pytest.approx((0.2**2 + 0.7**2) / 5)


def test_values_at_one_time():
    run = ec.simulate(decay(events={"halving": {"at": [0, 3], "set": {"x": "x / 2"}}}), final_time=5)
    found = [run.evaluate(text) for text in ("x(0)", "x(a)", "x(3)", "x(5)")]
    assert found == pytest.approx([1, math.exp(-2) / 2, math.exp(-3) / 4, math.exp(-5) / 4])
    with pytest.raises(ec.ProblemError, match="read at t = 6, after the end of the run"):
        run.evaluate("x(6)")


@pytest.mark.parametrize("text", ["0.2 <= x <= 0.8", "0.8 >= x >= 0.2"])
def test_a_constraint_with_two_limits(text):
    row = ec.spread(decay(constraints={"band": text}), None, {"a": [1]}).table.iloc[0]
    assert row[["excess: band (lower)", "excess: band (upper)"]].tolist() == pytest.approx(
        [1 - math.exp(-10) / 0.2, 0.25]
    )


def test_initial_values_use_others_and_follow_parameters():
    problem = sir(states={"R": "N - S - I", "S": "0.7 * N", "I": "S(0) / 7"}).with_parameters(N=100)
    assert ec.simulate(problem).states.iloc[0].to_dict() == pytest.approx({"R": 20, "S": 70, "I": 10})


@pytest.mark.parametrize("name", ["e", "ln", "floor", "ceil", "change"])
def test_names_of_users_win_and_the_functions_remain(name):
    rate = f"{name} + floor(2.5) + ln(1)"
    assert area(rate, parameters={name: 3}) == pytest.approx(50)
    assert area(rate, states={"x": 1, "y": 0, name: 3}) == pytest.approx(50)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("a (x - tau)", r"a \* \(...\)"),
        ("a(x - tau)", r"a \* \(...\)"),
        ("x(1 - x)", r"x \* \(...\)"),
        ("x(3)", "objectives and constraints only"),
        ("a * [x - 1]", "round brackets"),
        ("a[1 - u]", "round brackets"),
        ("exp[-a]", r"exp\(-x\)"),
        ("D^0.5 x", "fractional derivatives are not supported"),
        ("D^a(x)", "fractional derivatives are not supported"),
        ("x(t + 1)", "looks into the future"),
        ("x(t - y)", "other delays are not supported"),
        ("x(t - 1)[age]", "the group comes before the time"),
        ("floor(x)", "floor applies to time and parameters, not to 'x'"),
        ("t % (a - 2)", "period after % is zero"),
        ("floor(1e9 * t)", "too many jumps"),
        ("t mod 7", "t % 7"),
        ("|x|", "abs"),
        ("log10(x)", r"log\(x\) / log\(10\)"),
        ("change(x)", "the name of a control"),
    ],
)
def test_refused_notation_says_what_to_write(rate, message):
    with pytest.raises(ec.ProblemError, match=f"derivatives.y: .*{message}"):
        decay(rate)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"derivatives": {"dx/dt": 1}}, "derivatives.dx/dt: .*the key is the state alone: x ="),
        ({"derivatives": {"D^a x": 1}}, "fractional derivatives are not supported"),
        ({"definitions": {"floor": "x", "z": "floor(t - 1)"}}, "definitions.z: .*the function or your own 'floor'"),
        ({"minimize": {"late": "x(11)"}}, "minimize.late: x is read at t = 11, after the horizon 10"),
        ({"states": {"x": "y", "y": "x"}}, "states: circular definition"),
        ({"history": {"z": 1}}, "history.z: unknown state or control"),
        ({"history": {"x": "y"}}, "history.x: only t, parameters and initial values"),
        ({"decisions": {"d": {"min": 0}}}, "decisions.d: 'max' is required"),
        ({"decisions": {"d": {"min": 0, "max": 1, "off": 2}}}, "decisions.d: off .* outside"),
        ({"decisions": {"d": {"min": 0, "max": 1}, "f": {"min": "d", "max": 1}}}, "decisions.f: .*by a constraint"),
        ({"decisions": {"d": {"min": 0, "max": 1}}, "scenarios": {"s": {"d": 1}}}, "scenarios.s: 'd' is a decision"),
        ({"controls": {"u": {"levels": [0, 1]}}}, "controls.u: levels need `hold`"),
        ({"controls": {"u": {"levels": [0, 1], "hold": 1, "max": 2}}}, "controls.u: min and max follow"),
        ({"controls": {"u": {"levels": [0, 1], "hold": 1, "off": 0.5}}}, "controls.u: off .* none of the levels"),
        ({"controls": {"u": {"levels": range(101), "hold": 1}}}, "controls.u: too many levels"),
        ({"controls": {"u": {"dwell": 7}}}, "controls.u: dwell needs `levels`"),
        ({"controls": {"u": {"rise": -1}}}, "controls.u: rise cannot be negative"),
    ],
)
def test_errors_name_the_entry_and_the_cause(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        decay(**keys)


def ages():
    return ec.Problem(
        horizon=4,
        groups={"age": ["0-4", "old"]},
        parameters={"lag[age]": [1, 2], "twice[age]": "2 * f[age]"},
        decisions={
            "f[age]": {"min": 0, "max": "lag[age]", "label": "share"},
            'f["old"]': {"min": 1, "max": 5, "off": 3},
        },
        states={"x[age]": "twice[age]", "y[age]": 0},
        history={"x[age]": [10, "-t"]},
        controls={"u": {"levels": [1, 0, "1/2"], "hold": 1, "dwell": 2}},
        derivatives={"y[age]": "x[age](t - lag[age])"},
        events={"never": {"at": [4, 5], "set": {"y[age]": 0}}},
    )


@pytest.mark.parametrize(
    ("given", "young", "old"),
    [(None, 0, 3), ({"f": 1}, 1, 1), ({"f": [0.5, 2]}, 0.5, 2), ({"f[0-4]": "lag[old] / 4"}, 0.5, 3)],
)
def test_grouped_decisions_and_history(given, young, old):
    run = ec.simulate(ages(), given)
    assert run.decisions.to_dict() == {"f[0-4]": young, "f[old]": old}
    assert run.states.iloc[-1][["y[0-4]", "y[old]"]].tolist() == pytest.approx([10 + 6 * young, 2 + 4 * old])
    assert ec.simulate(ages(), run.decisions).states.equals(run.states)


@pytest.mark.parametrize(("value", "message"), [(2, "outside its bounds"), ("t", "only numbers and parameters")])
def test_a_decision_is_one_number_within_its_range(value, message):
    with pytest.raises(ec.ProblemError, match=rf"decision 'f\[0-4\]': .*{message}"):
        ec.simulate(ages(), {"f": value})


def test_every_key_survives_saving_pickling_and_edits(tmp_path):
    problem = ages()
    problem.save(tmp_path / "ages.toml")
    assert ec.load(tmp_path / "ages.toml") == problem == pickle.loads(pickle.dumps(problem))
    assert ec.simulate(problem.with_parameters(lag=3), {"f": 3}).states["y[0-4]"].iloc[-1] == pytest.approx(30 + 6)
    assert ec.simulate(problem.with_controls("u")).decisions.tolist() == [0, 3]
    assert problem.with_controls("u").decisions['f["old"]']["max"] == 3
    assert problem.with_controls("f").controls["u"].keys() == {"min", "max", "off", "hold"}


@pytest.mark.parametrize(
    ("rules", "course", "message"),
    [
        ({}, 0.3, "takes 0.3, which is none of its levels"),
        ({}, "1 if t < 3 else 0", "changes at t = 3, within a period"),
        ({"dwell": 4}, "1 if t < 2 else 0", "sooner than dwell = 4"),
        ({"dwell": 4, "initial": 1}, "1 if t < 2 else 0", None),
        ({"dwell": 4}, "1 if t >= 8 else 0", None),
        ({"dwell": 4, "start": 1, "stop": 8}, "1 if t >= 5 else 0", "level of t = 5 sooner than dwell"),
        ({"max_changes": 1}, "1 if t < 2 else 0", None),
        ({"max_changes": 1, "initial": 0}, "1 if t < 2 else 0", "changes level 2 times"),
    ],
    ids=str,
)
def test_a_simulation_warns_of_a_policy_that_breaks_the_rules_of_levels(rules, course, message):
    problem = decay(controls={"u": {"levels": [0, 1], "hold": 2, **rules}})
    with warnings.catch_warnings(record=True, action="always") as caught:
        ec.simulate(problem, {"u": course})
    assert [message in str(each.message) for each in caught] == [True] * bool(message)
    assert ec.spread(problem, {"u": course}, {"a": [1]}).table["feasible"].tolist() == [not message]
