"""What an expert would write by hand in CasADi: Radau collocation on a chosen mesh, with no verification."""

import casadi as ca
import numpy as np
import scipy.sparse as sp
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
    """Any of the small models; dengue has a faster script of its own. Gives the optimiser's cost."""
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


B, BHM, BMH, ETA_A, ETA_H, MU_A, MU_H, MU_M, PHI, K, M = (
    0.32,
    0.66,
    0.78,
    0.12,
    1 / 3,
    0.18,
    1 / 29200,
    1 / 23,
    8,
    3,
    8.28,
)
ZETA = 2 / 365
X0 = np.array([0.9999, 5e-5, 5e-5, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 0])


def dengue_rates(x, u):
    S, I1, I2, R1, R2, S1, S2, I12, I21, R, A, Sm, M1, M2 = (x[i] for i in range(14))
    l1, l2, v1, v2 = B * BMH * M * M1, B * BMH * M * M2, B * BHM * (I1 + I21), B * BHM * (I2 + I12)
    out, wane, die = ETA_H + MU_H, ZETA + MU_H, MU_M + u[1]
    return [
        MU_H - (l1 + l2 + MU_H) * S,
        l1 * S - out * I1,
        l2 * S - out * I2,
        ETA_H * I1 - wane * R1,
        ETA_H * I2 - wane * R2,
        ZETA * R2 - (l1 + MU_H) * S1,
        ZETA * R1 - (l2 + MU_H) * S2,
        l2 * S2 - out * I12,
        l1 * S1 - out * I21,
        ETA_H * (I12 + I21) - MU_H * R,
        PHI * M / K * (1 - A / u[2]) * (Sm + M1 + M2) - (ETA_A + MU_A + u[0]) * A,
        ETA_A * K / M * A - (v1 + v2 + die) * Sm,
        v1 * Sm - die * M1,
        v2 * Sm - die * M2,
    ]


def dengue_cost(x, u, disease, effort):
    return disease * (x[1] + x[2] + x[7] + x[8]) ** 2 + effort * (u[0] ** 2 + u[1] ** 2 + (1 - u[2]) ** 2)


def dengue():
    """The baseline, in which other times are given: scenario A with a hand-picked mesh and options."""
    edges, d = np.array([0, 1, 5, 12, 20, 28, 36, 45, 60, 80, 110, 160, 240, 365.0]), 5
    h = np.diff(edges)
    n = len(h) * d
    x, u = ca.SX.sym("x", 14), ca.SX.sym("u", 3)
    f = ca.Function("f", [x, u], [ca.vertcat(*dengue_rates(x, u)), dengue_cost(x, u, 0.25, 0.25)], {"cse": True})
    tau = ca.collocation_points(d, "radau")
    C, _, weights = ca.collocation_coeff(tau)
    D = sp.lil_matrix((n + 1, n))
    for i in range(0, n, d):
        D[i : i + d + 1, i : i + d] = C.full()
    V, steps = ca.MX.sym("V", 17, n), np.repeat(h, d)
    F, L = f.map(n)(V[3:, :], V[:3, :])
    defects = ca.horzcat(ca.DM(X0), V[3:, :]) @ ca.DM(sp.csc_matrix(D)) - F @ ca.diag(steps)
    options = {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-9,
        "mu_init": 1e-6,
        "bound_push": 1e-6,
        "bound_frac": 1e-6,
        "mumps_pivot_order": 0,
        "mumps_permuting_scaling": 0,
        "mumps_scaling": 0,
    }
    nlp = {"x": ca.vec(V), "f": L @ (steps * np.tile(weights.full().ravel(), len(h))), "g": ca.vec(defects)}
    solver = ca.nlpsol("s", "ipopt", nlp, {"print_time": False, "ipopt": options})
    nodes = (edges[:-1, None] + h[:, None] * np.array(tau)).ravel().clip(0, 365)
    guess = solve_ivp(lambda t, y: dengue_rates(y, (0, 0, 1)), (0, 365), X0, "LSODA", nodes, rtol=1e-10, atol=1e-14).y
    result = solver(
        x0=np.hstack([np.tile((0, 0, 1), (n, 1)), guess.T]).ravel(),
        lbg=0,
        ubg=0,
        lbx=np.tile([0, 0, 0.01] + [-np.inf] * 14, n),
        ubx=np.tile([1, 1, 1] + [np.inf] * 14, n),
    )
    return float(result["f"])
