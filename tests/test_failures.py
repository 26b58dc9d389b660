"""An error that says what to change, never a wrong answer."""

import contextlib
import signal

import numpy as np
import pytest
from helpers import regulator, sir

import epicontrol as ec
from epicontrol._control.failures import AttemptFailed
from epicontrol._control.refinement.method import Collocation
from epicontrol._control.transcription.iterate import Iterate


def test_an_impossible_cap_gives_the_lowest_peak():
    problem = sir(controls={"u": {"min": 0, "max": 0.2}}, constraints={"beds": "I <= 0.02"})
    lowest = 1 - (1 + np.log(2 * 0.999)) / 2
    with pytest.raises(
        ec.InfeasibleError,
        match=rf"beds: I <= 0.02 cannot be met; the lowest peak is {lowest:.4f}.* first breaks the limit at t = 1\d",
    ):
        ec.solve(problem)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"cap": "I <= 1e-4"}, "cap: .* at t = 0, where the value is 0.001"),
        ({"effort": "integral(u) >= 95"}, "effort: .* highest value that can be reached is 90"),
        ({"goal": "final(S) == 2"}, "goal: .* highest value that can be reached is 0.998"),
        (
            {"cap": "I <= 0.01", "budget": "integral(u) <= 5"},
            "cap: I <= 0.01 cannot be met together with budget; the lowest peak is 0.1",
        ),
    ],
)
def test_infeasible_constraints_are_named(constraints, message):
    with pytest.raises(ec.InfeasibleError, match=message):
        ec.solve(sir(constraints=constraints))


def test_an_unbounded_problem():
    with pytest.raises(ec.SolveError, match="give every control a min and a max"):
        ec.solve(regulator(minimize={"cost": "final(x)"}))


def test_the_time_limit():
    with pytest.raises(ec.SolveError, match="time limit"):
        ec.solve(ec.load("dengue"), time_limit=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": None}, "nothing to optimise"),
        ({"minimize": {"a": "-peak(I)"}}, "not pushed up"),
        (
            {"flows": {"recovery": {"from": "I", "to": "R", "rate": "gamma if I < 0.002 else 0.99 * gamma"}}},
            "condition on states",
        ),
    ],
)
def test_what_cannot_be_solved_soundly_is_refused(keys, message):
    with pytest.raises(ec.ProblemError, match=message):
        ec.solve(sir(**keys))


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"time_limit": -1}, {"starts": 0}, {"degree": 12}, {"mesh": [3, 1]}, {"ipopt": {"no_such": 1}}],
)
def test_bad_options(options):
    with pytest.raises(ec.ProblemError, match=next(iter(options))):
        ec.solve(regulator(), **options)


def test_the_check_catches_a_policy_that_is_not_the_optimisers(monkeypatch):
    honest = Iterate.policy

    def tampered(self):
        policy = honest(self)
        policy.coefficients[:, 0] += 0.01
        return policy

    monkeypatch.setattr(Iterate, "policy", tampered)
    with pytest.raises(ec.SolveError, match="the check still fails.*cost error"):
        ec.solve(regulator())


@pytest.mark.parametrize("failures", [1, 2, 3])
def test_every_fallback_reaches_the_same_optimum(monkeypatch, failures):
    problem = sir(constraints={"cap": "I <= 0.05"})
    expected, honest, seen = ec.solve(problem).cost, Collocation.coarse_optimum, []

    def failing(method, *arguments):
        if not any(method is other for other in seen):
            seen.append(method)
        if len(seen) <= failures:
            raise AttemptFailed("forced")
        return honest(method, *arguments)

    monkeypatch.setattr(Collocation, "coarse_optimum", failing)
    assert ec.solve(problem).cost == pytest.approx(expected, rel=5e-6)
    assert len(seen) == failures + 1


def test_ctrl_c_is_raised_even_if_something_swallows_it():
    def swallow(message):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ec.solve(regulator(), progress=swallow)
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert ec.solve(regulator()).cost == pytest.approx(np.tanh(2))
