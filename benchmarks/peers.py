"""The other tools, each as a function from a hand-written model to the cost it reports."""

import numpy as np
from baseline import simulated_guess
from baseline import solve as hand_tuned
from scipy.integrate import simpson


def yapss_solve(model, tuned):
    """As a newcomer would set it up, or with an expert's mesh, simulated guess, scaling and IPOPT options."""
    import yapss

    problem = yapss.Problem(name="benchmark", nx=[len(model.x0)], nu=[len(model.start)], nq=[1])

    def continuous(arg):
        phase = arg.phase[0]
        phase.dynamics[:] = model.rates(list(phase.state), list(phase.control))
        phase.integrand[0] = model.cost(list(phase.state), list(phase.control))

    def objective(arg):
        arg.objective = arg.phase[0].integral[0]

    problem.functions.continuous, problem.functions.objective = continuous, objective
    bounds, guess = problem.bounds.phase[0], problem.guess.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower = bounds.final_time.upper = model.horizon
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = model.x0
    bounds.control.lower[:], bounds.control.upper[:], bounds.state.upper[:] = (model.lower, model.upper, model.caps)
    bounds.state.lower[:] = 0  # without this it finds no answer on dengue
    guess.time = times = np.linspace(0, model.horizon, 366 if tuned else 2)
    guess.state = states = simulated_guess(model, times) if tuned else np.tile(model.x0, (2, 1)).T
    guess.control = np.tile(model.start, (len(times), 1)).T
    options = problem.ipopt_options
    options.print_level, options.sb, options.max_cpu_time = 0, "yes", 80.0
    if tuned:
        options.mu_strategy = "monotone"
        options.mu_init = options.bound_push = options.bound_frac = 1e-6
        problem.mesh.phase[0].fraction = (np.diff(model.mesh) / model.horizon).tolist()
        problem.mesh.phase[0].collocation_points = [6] * (len(model.mesh) - 1)
        if model.cost_scale > 100:
            scale = problem.scale.phase[0]
            scale.state[:] = scale.dynamics[:] = np.abs(states).max(axis=1)
            problem.scale.objective = scale.integral[:] = model.cost_scale
    solution = problem.solve()
    return solution.objective if solution.nlp_info.ipopt_status in (0, 1) else np.nan


def forward_backward_sweep(model, tolerance=1e-3):
    """The textbook method: RK4 both ways, then the mean of the old control and the Hamiltonian's minimiser.

    CasADi stands in for deriving the adjoint by hand, and its compiled loops flatter the method's speed.
    """
    import casadi as ca

    x, u, costate = (ca.SX.sym("x", len(model.x0)), ca.SX.sym("u", len(model.start)), ca.SX.sym("l", len(model.x0)))
    rate, cost = (
        ca.vertcat(*model.rates(ca.vertsplit(x), ca.vertsplit(u))),
        model.cost(ca.vertsplit(x), ca.vertsplit(u)),
    )
    steps = max(1000, int(10 * model.horizon))  # RK4 is unstable on the mosquitoes at a longer step
    hamiltonian, step = cost + ca.dot(costate, rate), model.horizon / steps
    forward = _rk4(ca.Function("f", [x, u], [rate]), step, steps)
    backward = _rk4(ca.Function("g", [costate, ca.vertcat(x, u)], [ca.gradient(hamiltonian, x)]), step, steps)
    newton = u - ca.gradient(hamiltonian, u) / ca.diag(ca.hessian(cost, u)[0])
    best, running = ca.Function("u", [x, u, costate], [newton]), ca.Function("c", [x, u], [cost])
    controls, bounds = (np.tile(model.start, (steps + 1, 1)).T * 1.0, np.array([model.lower, model.upper])[..., None])
    for share in (0.5, 0.1):  # users damp the update further when the usual half does not settle
        for _ in range(200):
            states = forward(model.x0, controls)
            costates = backward(np.zeros(len(model.x0)), np.vstack([states, controls])[:, ::-1])[:, ::-1]
            change = np.clip(best(states, controls, costates).full(), *bounds) - controls
            if np.abs(change).sum() <= tolerance * np.abs(controls - np.array(model.start)[:, None]).sum():
                return simpson(running(states, controls).full().ravel(), dx=step)
            controls += share * change
    return np.nan


def _rk4(rate, step, steps):
    import casadi as ca

    y, a, b = (ca.SX.sym("y", rate.size1_in(0)), ca.SX.sym("a", rate.size1_in(1)), ca.SX.sym("b", rate.size1_in(1)))
    k1 = rate(y, a)
    k2 = rate(y + step / 2 * k1, (a + b) / 2)
    k3 = rate(y + step / 2 * k2, (a + b) / 2)
    k4 = rate(y + step * k3, b)
    loop = ca.Function("rk4", [y, a, b], [y + step / 6 * (k1 + 2 * k2 + 2 * k3 + k4)]).mapaccum(steps)
    return lambda start, inputs: np.column_stack([start, loop(start, inputs[:, :-1], inputs[:, 1:]).full()])


TOOLS = {
    "hand-tuned CasADi": hand_tuned,
    "yapss, default": lambda model: yapss_solve(model, tuned=False),
    "yapss, tuned": lambda model: yapss_solve(model, tuned=True),
    "forward-backward sweep": forward_backward_sweep,
}
