import math

import numpy as np
import pytest
from helpers import sir
from scipy.integrate import solve_ivp

import epicontrol as ec


def counting(**timing):
    """x = exp(-t / 10), and n counts the firings."""
    return ec.Problem(
        horizon=10,
        states={"x": 1, "n": 0},
        derivatives={"x": "-x / 10"},
        events={"tick": {**timing, "set": {"n": "n + 1"}}},
    )


def test_the_periodic_state_under_pulse_vaccination():
    mortality, share, period = 0.2, 0.4, 2.0
    problem = ec.Problem(
        horizon=40 * period,
        states={"S": 1},
        derivatives={"S": f"{mortality} * (1 - S)"},
        events={"pulse": {"every": period, "set": {"S": f"(1 - {share}) * S"}}},
    )
    run, growth = ec.simulate(problem), math.exp(mortality * period)
    before = (growth - 1) / (growth - 1 + share)
    since = np.array([0, 0.5, 1.7])
    expected = 1 - (1 - (1 - share) * before) * np.exp(-mortality * since)
    assert run.at(39 * period + since)["S"].to_numpy() == pytest.approx(expected, rel=1e-9)
    assert run.evaluate("final(S)") == pytest.approx(before, rel=1e-9)  # nothing fires at the end
    assert run.states["S"][77.99:78].tolist() == pytest.approx([before, (1 - share) * before], rel=1e-7)


@pytest.mark.parametrize(
    ("timing", "times"),
    [
        ({"at": 3}, [3]),
        ({"at": [3, "1/2", 3, 10, 11]}, [0.5, 3, 3]),
        ({"at": np.arange(2.0)}, [0, 1]),
        ({"every": 5}, [0, 5]),
        ({"every": 3, "start": 1, "stop": 7}, [1, 4]),
        ({"every": 1e-4, "start": 3, "stop": 3.0002}, [3, 3.0001]),
        ({"when": "x <= 0.5"}, [10 * math.log(2)]),
        ({"when": "x <= 1"}, [0]),
        ({"when": "x <= 1", "start": 4}, [4]),
        ({"when": "x <= 0.5", "stop": 4}, []),
        ({"when": "t % 4 < 1"}, [0, 4, 8]),
        ({"when": "floor(t) % 4 == 1"}, [1, 5, 9]),
        ({"when": "n == 0 and x <= 0.5"}, [10 * math.log(2)]),
        ({"when": "x(t - 1) <= 0.5"}, [1 + 10 * math.log(2)]),
    ],
    ids=str,
)
def test_when_an_event_fires(timing, times):
    run = ec.simulate(counting(**timing))
    assert run.events.to_dict("list") == {"time": pytest.approx(times, abs=1e-8), "event": ["tick"] * len(times)}
    assert run.states["n"].iloc[-1] == len(times)


def test_new_values_come_from_those_just_before_and_events_fire_as_written():
    events = {"swap": {"at": 1, "set": {"a": "b", "b": "a"}}, "double": {"at": 1, "set": {"a": "2 * a"}}}
    problem = ec.Problem(horizon=2, states={"a": 1, "b": 10}, derivatives={"a": 0}, events=events)
    assert ec.simulate(problem).at([0.99, 1]).to_numpy().tolist() == [[1, 10], [20, 1]]
    assert ec.simulate(problem.replace(events=dict(reversed(events.items())))).at(1).to_numpy().tolist() == [[10, 2]]


def test_a_control_in_set_has_its_value_from_just_after():
    problem = counting(every=4).replace(
        controls={"u": {"min": 0, "max": 9, "hold": 4}}, events={"release": {"every": 4, "set": {"n": "n + u"}}}
    )
    assert ec.simulate(problem, {"u": "1 + floor(t / 4)"}).at([0, 4, 8])["n"].tolist() == pytest.approx([1, 3, 6])


def test_events_with_groups():
    problem = ec.Problem(
        horizon=4,
        groups={"age": ["0-4", "old"]},
        parameters={"day[age]": [1, 2]},
        states={"x[age]": 0, "y[age]": 0},
        derivatives={"x[age]": 1},
        events={
            "own[age]": {"at": "day[age]", "set": {"x[age]": 0}},
            "all": {"at": 3, "set": {'y["old"]': 7, "y[age]": "x[age]"}},
        },
    )
    run = ec.simulate(problem)
    assert run.events.to_numpy().tolist() == [[1, "own[0-4]"], [2, "own[old]"], [3, "all"]]
    assert run.states.iloc[-1].tolist() == pytest.approx([3, 2, 2, 7])


def lockdowns_by_scipy(close, reopen, horizon):
    """The times at which a lockdown begins and ends, and who is susceptible at the end."""
    times, state, lock = [0.0], [0.9999, 1e-4], 0

    def rates(_, x):
        infection = (1 - 0.75 * lock) * 0.3 * x[0] * x[1]
        return [-infection, infection - 0.1 * x[1]]

    def threshold(_, x):
        return x[1] - (reopen if lock else close)

    threshold.terminal = True
    while times[-1] < horizon:
        piece = solve_ivp(rates, (times[-1], horizon), state, "DOP853", events=threshold, rtol=1e-12, atol=1e-15)
        times, state, lock = [*times, piece.t[-1]], piece.y[:, -1], 1 - lock
    return times[1:-1], state[0]


def test_lockdowns_on_thresholds_agree_with_scipy():
    problem = sir(
        horizon=365,
        parameters={"beta": 0.3, "gamma": 0.1},
        decisions={"close": {"min": 0.02, "max": 0.08}, "reopen": {"min": 0.001, "max": 0.01}},
        states={"S": 0.9999, "I": 1e-4, "R": 0, "lock": 0},
        controls=None,
        definitions={"u": "0.75 * lock"},
        events={
            "closing": {"when": "I >= close", "set": {"lock": 1}},
            "reopening": {"when": "I <= reopen", "set": {"lock": 0}},
        },
        minimize={"cases": "integral(infection)", "closure": "integral(0.002 * lock)"},
    )
    run, (times, susceptible) = (
        ec.simulate(problem, {"close": 0.05, "reopen": "1/200"}),
        lockdowns_by_scipy(0.05, 0.005, 365),
    )
    assert run.events["time"].tolist() == pytest.approx([0, *times], abs=1e-6)
    assert run.events["event"].tolist() == ["reopening", *["closing", "reopening"] * 4]
    assert run.cost == pytest.approx(0.9999 - susceptible + 0.002 * np.diff(times)[::2].sum(), rel=1e-8)


def ball(horizon):
    """It first lands at t = 1, and comes to rest at t = 3 after endless bounces."""
    bounce = {"when": "height <= 0", "set": {"speed": "-speed / 2"}}
    derivatives = {"height": "speed", "speed": -2}
    return ec.Problem(
        horizon=horizon, states={"height": 1, "speed": 0}, derivatives=derivatives, events={"bounce": bounce}
    )


def test_a_trigger_that_returns_at_once_is_not_lost():
    expected = [3 - 2 * 0.5**bounce for bounce in range(15)]
    assert ec.simulate(ball(2.9999)).events["time"].tolist() == pytest.approx(expected, abs=1e-7)


def switching(on, off, **keys):
    events = {"on": {"when": on, "set": {"n": 1}}, "off": {"when": off, "set": {"n": 0}}}
    return counting(at=1).replace(events=events, **keys)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ball(4),
        lambda: switching("n <= 0", "n >= 1"),
        lambda: switching("x <= 0.5", "x >= 0.5", derivatives={"x": "n - 0.5"}),
        lambda: counting(at=1).replace(events={"refill": {"when": "x <= 0.9", "set": {"x": 0.900001}}}),
    ],
    ids=["ever faster", "at one instant", "sliding", "too often"],
)
def test_a_trigger_without_end_is_refused(make):
    with pytest.raises(ec.ProblemError, match="the event '.*' fires without end"):
        ec.simulate(make())


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"every": 1e-9}, "too many firings"),
        ({"every": 0}, "every must be positive"),
        ({"every": 1, "start": 5, "stop": 2}, "start is after stop"),
        ({"every": 1, "at": 2}, "give one of"),
        ({"evry": 1}, "did you mean 'every'"),
        ({"at": -1}, "before t = 0"),
        ({"at": "I"}, "at: only numbers and parameters"),
        ({"when": "I"}, "when: expected a comparison"),
        ({"when": "I == 0.1"}, "when: 'I' passes through a value.*>="),
        ({"when": "t % 7 == 0"}, "when: 't' passes through a value.*`every`"),
        ({"when": "final(I) > 0"}, "objectives and constraints only"),
        ({"at": 1, "set": {}}, "set: give the new value"),
        ({"at": 1, "set": {"u": 1}}, "set.u: unknown state"),
        ({"at": 1, "set": {"S": 1, " S": 2}}, "set twice"),
    ],
    ids=str,
)
def test_errors_name_the_event_and_the_cause(event, message):
    with pytest.raises(ec.ProblemError, match=f"events.pulse: .*{message}"):
        sir(events={"pulse": {"set": {"S": "S / 2"}} | event})


@pytest.mark.parametrize(("value", "message"), [("S - 2", "the compartment S negative"), ("log(-S)", "S NaN")])
def test_an_event_that_breaks_the_model_is_named(value, message):
    with pytest.raises(ec.ProblemError, match=f"the event 'pulse' makes {message}.* at t = 3"):
        ec.simulate(sir(events={"pulse": {"at": 3, "set": {"S": value}}}))
