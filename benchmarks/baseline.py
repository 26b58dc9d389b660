"""What an expert would write by hand in CasADi: Radau collocation on a chosen mesh, with no verification."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

DEGREE = 5
IPOPT = {
    "tol": 1e-9,
    **dict.fromkeys(["mu_init", "bound_push", "bound_frac"], 1e-6),
    **dict.fromkeys(["mumps_pivot_order", "mumps_permuting_scaling", "mumps_scaling", "print_level"], 0),
    "sb": "yes",
}


def simulated_guess(model, times):
    """The states under the model's starting controls."""
    run = solve_ivp(
        lambda t, x: model.rates(x, model.start), (0, model.horizon), model.x0, t_eval=times, rtol=1e-6, atol=1e-10
    )
    return run.y


def solve(model):
    """Gives the optimiser's cost."""
    size, count, edges = len(model.x0), len(model.start), np.array(model.mesh, float)
    nodes = ca.collocation_points(DEGREE, "radau")
    slopes, _, weights = ca.collocation_coeff(nodes)
    steps, points = np.diff(edges), (len(edges) - 1) * DEGREE
    guess = simulated_guess(model, np.minimum((edges[:-1, None] + steps[:, None] * nodes).ravel(), edges[-1]))
    scale = ca.DM(np.abs(guess).max(axis=1))

    x, u = ca.SX.sym("x", size), ca.SX.sym("u", count)
    arguments = ca.vertsplit(x * scale), ca.vertsplit(u)
    rhs = ca.Function("rhs", [x, u], [ca.vertcat(*model.rates(*arguments)) / scale, model.cost(*arguments)])
    X, U = ca.MX.sym("X", size, points), ca.MX.sym("U", count, points)
    rates, costs = rhs.map(points)(X, U)
    full = ca.horzcat(ca.DM(model.x0) / scale, X)
    defects = [
        full[:, k * DEGREE : (k + 1) * DEGREE + 1] @ slopes - step * rates[:, k * DEGREE : (k + 1) * DEGREE]
        for k, step in enumerate(steps)
    ]
    cost = costs @ ca.DM(np.outer(steps, weights.full()).ravel())
    nlp = {"x": ca.veccat(X, U), "f": cost / model.cost_scale, "g": ca.veccat(*defects)}
    solver = ca.nlpsol("solver", "ipopt", nlp, {"print_time": False, "ipopt": IPOPT})
    caps = np.array(model.caps) / scale.full().ravel()
    result = solver(
        x0=np.concatenate([(guess / scale.full()).ravel("F"), np.tile(model.start, points)]),
        lbx=np.concatenate([np.full(size * points, -np.inf), np.tile(model.lower, points)]),
        ubx=np.concatenate([np.tile(caps, points), np.tile(model.upper, points)]),
        lbg=0,
        ubg=0,
    )
    return float(result["f"]) * model.cost_scale if solver.stats()["success"] else np.nan
