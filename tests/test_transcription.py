"""The solver's inner steps, each against a second route."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import regulator, sir

from epicontrol._control.preparation.guesses import Guess
from epicontrol._control.preparation.reformulation import reformulated
from epicontrol._control.preparation.scan import Scan
from epicontrol._control.refinement.estimate import estimate
from epicontrol._control.refinement.method import Collocation
from epicontrol._control.settings import make_settings
from epicontrol._control.transcription.collocation import Transcription
from epicontrol._control.transcription.initial_mesh import initial_iterate, initial_mesh
from epicontrol._control.transcription.radau import bernstein, radau
from epicontrol._control.verification.check import Verifier
from epicontrol._problem.problem import equations_of
from epicontrol._simulation.run import Run


def collocation(problem):
    settings = make_settings(1e-6, None)
    return Collocation(Scan(reformulated(equations_of(problem)), settings), settings)


def guess_on(method, intervals, degree):
    system, run = method.kernels.system, method.scan.best
    return initial_iterate(system, run, initial_mesh(system, run, degree, intervals))


def solved_on(method, intervals, degree):
    guess = guess_on(method, intervals, degree)
    return method.solver().solve(guess.mesh, guess, 1e-12)


@pytest.mark.parametrize("degree", range(1, 10))
def test_the_radau_rule(degree):
    rule = radau(degree)
    assert rule.nodes == pytest.approx(ca.collocation_points(degree, "radau"), abs=1e-12)
    powers = np.arange(2 * degree)
    errors = np.abs(rule.weights @ rule.nodes[:, None] ** powers - 1 / (powers + 1))
    assert errors[:-1].max() < 1e-12 < errors[-1]  # exact up to degree 2 d - 2, and no further
    slopes = rule.derivative @ rule.points[:, None] ** powers[1 : degree + 1]
    assert slopes == pytest.approx(powers[1 : degree + 1] * rule.nodes[:, None] ** powers[:degree], abs=1e-9)


def test_bernstein_coefficients_bound_their_polynomial():
    basis = bernstein(4, np.linspace(0, 1, 50))
    assert (basis >= 0).all() and basis.sum(axis=1) == pytest.approx(1)


EVERYTHING = sir(
    horizon={"min": 20, "max": 60},
    states={"S": 0.99, "E": 0.005, "I": 0.005, "R": 0},
    infected=["E", "I"],
    controls={"u": {"min": 0, "max": 0.9}, "v": {"min": 0, "max": 0.1, "hold": 25}},
    flows={
        "infection": {"from": "S", "to": "E", "rate": "(1 - u) * beta * I * (1 + sin(t) / 9)"},
        "onset": {"from": "E", "to": "I", "rate": 0.3},
        "doses": {"from": "S", "to": "R", "rate": "v"},
    },
    minimize={"a": "integral(u^2 + v^2 + max(I - 0.1, 0)) * (1 + final(R)) + peak(I)^2 + final(t) / 100"},
    constraints={
        "cap": "I <= (0.1 if t == 0 else 0.2)",
        "staff": "doses * u <= 0.01",
        "budget": "integral(u * S) <= 9",
    },
)


@pytest.mark.parametrize("problem", [EVERYTHING, EVERYTHING.replace(horizon=60)], ids=["free-end", "fixed-end"])
def test_the_assembled_derivatives_are_casadis_own(problem):
    method, rng = collocation(problem), np.random.default_rng(0)
    program = Transcription(method.kernels, guess_on(method, 3, 3), use_bernstein=True).program
    functions, first = program.functions(), program.arguments()["x0"]
    w = ca.MX.sym("w", len(first))
    f, g = functions["nlp"](w, [])
    point, sigma, multipliers = first + rng.normal(0, 0.01, len(first)), 0.7, rng.normal(size=g.numel())
    hessian = ca.triu(ca.hessian(sigma * f + ca.dot(multipliers, g), w)[0])
    truths = ca.Function("truth", [w], [ca.gradient(f, w), ca.jacobian(g, w), hessian])(point)
    assembled = [
        functions["grad_f"](point, [])[1],
        functions["jac_g"](point, [])[1],
        functions["hess_lag"](point, [], sigma, multipliers),
    ]
    for own, truth in zip(assembled, truths):
        assert np.abs(truth.full()).max() > 0
        np.testing.assert_allclose(own.full(), truth.full(), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_states_converge_at_radaus_order(degree):
    # The control is fixed, and x = 1 / (1 + 9 exp(-t)).
    problem = regulator(
        states={"x": 0.1},
        controls={"u": {"min": 1, "max": 1}},
        derivatives={"x": "u * x * (1 - x)"},
        minimize={"cost": "final(x)"},
    )
    method, truth = collocation(problem), 1 / (1 + 9 * np.exp(-2))
    coarse, fine = (abs(solved_on(method, intervals, degree).objective - truth) for intervals in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(2 * degree - 1, abs=0.3)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_cost_converges_at_twice_the_controls_order(degree):
    method = collocation(regulator())
    coarse, fine = (abs(solved_on(method, intervals, degree).objective - np.tanh(2)) for intervals in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(2 * (degree - 1), abs=0.3)


@pytest.mark.parametrize(("intervals", "degree"), [(8, 2), (6, 3), (12, 3), (8, 4)])
def test_the_estimate_bounds_the_true_error_of_the_cost(intervals, degree):
    method = collocation(sir(parameters={"w": 0.5}))
    iterate = solved_on(method, intervals, degree)
    error = abs(Run(method.scan.integrator, iterate.policy()).objective - iterate.objective) / iterate.cost_size
    # The estimate sums the intervals' errors without their signs.
    assert 0.8 * error < estimate(method.hamiltonian, iterate).cost.sum() < 30 * error


@pytest.mark.parametrize(("intervals", "degree"), [(8, 2), (4, 3), (3, 4)])
def test_the_estimate_gives_the_true_loss_of_optimality(intervals, degree):
    method = collocation(regulator())
    iterate = solved_on(method, intervals, degree)
    loss = Run(method.scan.integrator, iterate.policy()).objective / np.tanh(2) - 1
    assert estimate(method.hamiltonian, iterate).gap.sum() == pytest.approx(loss, rel=0.2)


def test_the_check_needs_nothing_but_a_candidate():
    method = collocation(regulator())
    candidate = method.coarse_optimum(Guess(method.scan.best)).verified().candidate
    verifier = Verifier(method.scan, 1e-6)
    assert verifier.verify(candidate)[1].run.objective == pytest.approx(np.tanh(2))
    idle = replace(candidate.policy, coefficients=0 * candidate.policy.coefficients)
    check, optimum = verifier.verify(candidate._replace(policy=idle))
    assert (optimum, check.cost_error) == (None, pytest.approx(2 / np.tanh(2) - 1))
