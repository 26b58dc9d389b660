"""The integration layer: deep troughs, narrow pulses, threads and signals."""

import signal
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import between, fault, regulator, sir
from hypothesis import given
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol._integration.methods import Status, Steps, lsoda


def test_the_epidemic_after_a_deep_trough():
    def in_logarithms(_, y):
        S, I = y[0], np.exp(y[1])
        return [(1 - S) / 25550 - 1.2 * S * I, 1.2 * S - 1 / 8 - 1 / 25550, 1.2 * S * I]

    truth = solve_ivp(in_logarithms, (0, 7300), [0.999, np.log(0.001), 0], rtol=1e-11, atol=1e-13, max_step=2).y[2, -1]
    assert [ec.simulate(fault("deep_trough")).cost, truth] == pytest.approx([1.1567537] * 2, abs=1e-7)


@given(decades=between(1, 6))
def test_a_chain_comes_back_from_any_depth(decades):
    # E + I falls by the factor exp(-depth) and returns; the difference of the two decays on top of that.
    problem = ec.Problem(
        horizon=2,
        parameters={"depth": 10**decades},
        states={"E": 0, "I": 1e-3},
        derivatives={"E": "2 * depth * (t - 1) * E + I - E", "I": "2 * depth * (t - 1) * I + E - I"},
    )
    expected = 1e-3 * (1 + np.exp(-4) * np.array([-1, 1])) / 2
    assert ec.simulate(problem).at([2]).to_numpy()[0] == pytest.approx(expected, rel=1e-5)


def test_depth_is_carried_across_jumps():
    problem = ec.Problem(horizon=4000, states={"I": 1e-3}, derivatives={"I": "(-1 if t < 2000 else 1) * I"})
    assert ec.simulate(problem).at([3900, 4000])["I"].to_numpy() / [1e-3 * np.exp(-100), 1e-3] == pytest.approx(1)


def test_a_state_that_starts_empty_is_followed_into_a_trough():
    # An import at t = 100 decays for 200 days and then grows for as long.
    problem = ec.Problem(
        horizon=500,
        states={"I": 0},
        derivatives={"I": "exp(-pi * (t - 100)^2) * exp(-t + (t^2 - 100^2) / 600 + 100) + (t / 300 - 1) * I"},
    )
    assert ec.simulate(problem).at([500])["I"].item() == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("pulse", ["1 if 1500 <= t < 1501 else 0", "exp(-pi * (t - 1500.5)^2)"])
def test_an_import_refills_a_state_that_has_underflowed(pulse):
    problem = ec.Problem(horizon=1600, states={"I": 1, "R": 0}, derivatives={"I": f"({pulse}) - I", "R": "I"})
    assert ec.simulate(problem).at([1600])["R"].item() == pytest.approx(2, rel=1e-8)


def test_an_orbit_of_a_phase_portrait_comes_back_from_a_trough():
    problem = fault("deep_trough")
    own = next(line for line in ec.phase_portrait(problem, "S", "I").lines if line.get_linewidth() > 1)
    assert own.get_xdata()[-1] == pytest.approx(ec.simulate(problem).states["S"].iloc[-1], rel=1e-4)


@given(place=between(1, 364), decades=between(-4, 0), shape=between(0, 1))
def test_a_smooth_pulse_is_found_however_narrow(place, decades, shape):
    rate = "exp(-pi * z^2) / w" if shape < 0.5 else "(tanh(z + 1) - tanh(z - 1)) / (4 * w)"
    problem = ec.Problem(
        horizon=400,
        parameters={"w": 10**decades, "at": 15 + place},
        definitions={"z": "(t - at) / w"},
        states={"x": 1},
        derivatives={"x": rate},
    )
    assert ec.simulate(problem).at([400])["x"].item() == pytest.approx(2, rel=1e-7)


def test_a_condition_on_a_narrow_pulse():
    problem = ec.Problem(
        horizon=365, states={"x": 0}, derivatives={"x": "1 if exp(-((t - 7.7) / 1e-4)^2) > 0.5 else 0"}
    )
    assert ec.simulate(problem).at([365])["x"].item() == pytest.approx(2e-4 * np.sqrt(np.log(2)), rel=1e-6)


def test_failure_is_a_status_and_no_warning():
    with warnings.catch_warnings(action="error"):
        course = lsoda(lambda t, y: np.cos(1e6 * t) * y, np.ones(1), np.array([0, 1.0]), Steps(1e-10, 1e-10, most=50))
    assert course.status is Status.STUCK


def test_threads_get_the_serial_results_and_change_nothing():
    def cost(beta):
        flows = {"overflow": {"from": "I", "flux": "0.1 * max(I - 0.05, 0)"}}
        problem = sir(parameters={"beta": beta}, flows=flows, minimize={"over": "integral(max(I - 0.05, 0))"})
        return ec.simulate(problem).cost

    betas, filters, shared = np.linspace(0.4, 0.8, 30), list(warnings.filters), ec.simulate(sir())
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            costs = list(pool.map(cost, betas))
            states = list(pool.map(lambda t: shared.at([t])["I"].item(), range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert costs == [cost(beta) for beta in betas]
    assert states == [shared.at([t])["I"].item() for t in range(60)]
    assert warnings.filters == filters


def test_a_solve_leaves_standard_error_to_other_threads():
    seen, done = set(), threading.Event()

    def watch():
        while not done.wait(1e-4):
            seen.add(sys.stderr)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        ec.solve(ec.load("dengue"))
    finally:
        done.set()
        watcher.join()
    assert seen == {sys.stderr}


@pytest.mark.skipif(sys.platform == "win32", reason="uses a POSIX timer")
@pytest.mark.parametrize("delay", [0.003, 0.03, 0.06])
def test_the_exception_of_a_callers_alarm_arrives(delay, capfd):
    def alarm(*_):
        raise TimeoutError("the caller's own")

    problem, delays, earlier = ec.load("dengue"), [delay], signal.signal(signal.SIGALRM, alarm)

    def start_the_clock(_):
        if delays:
            signal.setitimer(signal.ITIMER_REAL, delays.pop())

    try:
        with pytest.raises(TimeoutError, match="the caller's own"):
            ec.solve(problem, starts=12, progress=start_the_clock)
        assert signal.getsignal(signal.SIGALRM) is alarm
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
    assert capfd.readouterr().err == ""
    assert ec.solve(regulator()).cost == pytest.approx(np.tanh(2))


@pytest.mark.parametrize(("horizon", "period", "level"), [(364, 7, 0.999), (3640, 7, 0.999), (365, 30, 0.999999)])
def test_a_condition_that_holds_briefly_in_each_period(horizon, period, level):
    rate = f"1 if sin(2 * pi * t / {period}) > {level} else 0"
    total = ec.simulate(ec.Problem(horizon=horizon, states={"x": 0}, derivatives={"x": rate})).evaluate("final(x)")
    assert total == pytest.approx(horizon // period * period / np.pi * np.arccos(level), rel=1e-7)


def test_a_flux_that_stops_when_its_source_is_empty():
    flows = {"doses": {"from": "S", "to": "V", "flux": "50 if S > 0 else 0"}}
    run = ec.simulate(ec.Problem(horizon=100, states={"S": 1000, "V": 0}, flows=flows))
    assert run.at([10, 100])["V"].tolist() == pytest.approx([500, 1000])


@pytest.mark.parametrize("below_peak", [1e-3, 1e-4, 1e-6])
def test_a_threshold_that_is_only_just_passed(below_peak):
    # I = 1 - (t - 33.33)^2 / 1000 is above the cap for 2 w, by a parabola of area 4 w^3 / 3000.
    problem = ec.Problem(
        horizon=300, states={"I": "1 - 33.33^2 / 1000", "v": 0.06666}, derivatives={"I": "v", "v": -0.002}
    )
    run, cap, width = ec.simulate(problem), 1 - below_peak, np.sqrt(1000 * below_peak)
    assert run.evaluate(f"integral(1 if I > {cap} else 0)") == pytest.approx(2 * width, rel=1e-4)
    assert run.evaluate(f"integral(max(I - {cap}, 0))") == pytest.approx(4 * width**3 / 3000, rel=1e-4)


def test_a_pulse_in_a_state():
    rates = {"age": 1, "x": "exp(-pi * (age - 123.456)^2)"}
    run = ec.simulate(ec.Problem(horizon=365, states={"age": 0, "x": 0}, derivatives=rates))
    assert run.evaluate("final(x)") == pytest.approx(1)


def test_a_negative_state_comes_back_from_a_trough():
    problem = ec.Problem(horizon=200, states={"x": -1}, derivatives={"x": "(-1 if t < 100 else 1) * x"})
    assert ec.simulate(problem).evaluate("final(x)") == pytest.approx(-1)
