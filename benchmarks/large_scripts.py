"""What an expert would write by hand for each large problem: single shooting, with no verification."""

import tomllib
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd


def shooting(states, controls, rates, start, weeks, steps):
    """Weekly controls as one symbol, and the states after each RK4 step."""
    f, h = ca.Function("f", [states, controls], [rates], {"cse": True}), 7 / steps
    a = f(states, controls)
    b = f(states + h / 2 * a, controls)
    c = f(states + h / 2 * b, controls)
    step = ca.Function("step", [states, controls], [states + h / 6 * (a + 2 * b + 2 * c + f(states + h * c, controls))])
    U = ca.MX.sym("U", controls.numel(), weeks)
    return U, step.mapaccum(weeks * steps)(start, U[:, np.repeat(np.arange(weeks), steps).tolist()])


def quasi_newton(U, cost, limits, start, iterations=400):
    """IPOPT with L-BFGS, for controls in [0, 1] and limits <= 1. Gives the cost and the controls."""
    slope = ca.Function("slope", [U], [ca.gradient(cost, U)])(start)
    scale = 1 / np.abs(slope.full()).max()
    options = {
        "print_level": 0,
        "sb": "yes",
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": 10,
        "tol": 1e-6,
        "max_iter": iterations,
        "bound_relax_factor": 0,
    }
    nlp = {"x": ca.vec(U), "f": scale * cost, "g": limits}
    result = ca.nlpsol("s", "ipopt", nlp, {"print_time": False, "ipopt": options})(
        x0=start.ravel("F"), lbx=0, ubx=1, ubg=1
    )
    return float(result["f"]) / scale, result["x"].full().reshape(U.shape, order="F")


def ages(file):
    p = tomllib.loads(Path(file).read_text())["parameters"]
    contacts = pd.read_csv(Path(file).parent / p["C[age, age]"]["file"], index_col=0).to_numpy()
    N, ifr, sus = (np.array(p[f"{name}[age]"]) for name in ("N", "ifr", "sus"))
    return p, N, ifr, ca.DM(p["q"] * sus[:, None] * contacts / N)


def rollout(file):
    p, N, ifr, mixing = ages(file)
    x, w = ca.SX.sym("x", 61), ca.SX.sym("w", 15)
    (S, E, I, X), d = ca.vertsplit(x[:60], 15), w * p["supply"]
    new = S * (mixing @ I)
    rates = ca.vertcat(
        -new - 0.9 * d * S / ca.fmax(N - 0.9 * X, 0.05 * N), new - E / 3, E / 3 - I / 5, d, ca.dot(ca.DM(ifr), I) / 5
    )
    U, run = shooting(x, w, rates, np.r_[0.995 * N, 0.0025 * N, 0.0025 * N, 0 * N, 0], 52, 4)
    limits = ca.veccat(ca.sum1(U), 7 * p["supply"] / (0.7 * N) * ca.sum2(U))
    share = 0.9 * min(1, 0.7 * N.sum() / (364 * p["supply"]))
    cost, policy = quasi_newton(U, run[-1, -1], limits, np.tile(share * N[:, None] / N.sum(), 52))
    return cost, policy * p["supply"]


def icu(file):
    """The cap holds at the RK4 steps only."""
    p, N, ifr, mixing = ages(file)
    x, w = ca.SX.sym("x", 47), ca.SX.sym("w", 16)
    (S, E, I), H, beds = ca.vertsplit(x[:45], 15), x[45], x[46]
    new = (1 - 0.8 * w[0]) * S * (mixing @ I)
    rates = ca.vertcat(
        -new - 0.045 * w[1:] * S, new - E / 3, E / 3 - I / 5, (ca.dot(ca.DM(ifr), I) - H) / 5, H / 5 - beds / 10
    )
    start = np.r_[0.998 * N, 0.001 * N, 0.001 * N, 0, 0]
    U, run = shooting(x, w, rates, start, 26, 4)
    doses = 0.05 * ca.sum1(U[1:, :] * ca.horzcat(start[:15], run[:15, 3:-1:4])) / p["supply"]
    cost, policy = quasi_newton(
        U,
        7 * 0.64 * ca.sumsqr(U[0, :]),
        ca.veccat(run[-1, :] / p["beds"], doses),
        np.tile(np.r_[0.8, [0.05] * 15][:, None], 26),
    )
    return cost, policy * np.r_[0.8, [0.05] * 15][:, None]


def regions(file):
    p = tomllib.loads(Path(file).read_text())["parameters"]
    C = ca.sparsify(ca.DM(pd.read_csv(Path(file).parent / p["C[p, p]"]["file"], index_col=0).to_numpy()))
    N, beta, exposed, immune = pd.read_csv(Path(file).parent / p["N[p]"]["file"], index_col=0).to_numpy().T
    n, eps, top = len(N), p["eps"], 0.0084 * N
    x, w = ca.SX.sym("x", 9 * n + 1), ca.SX.sym("w", n)
    S, E, P, I, A, Q, H, R, V = ca.vertsplit(x[:-1], n)
    new = S * (C @ ((C.T @ (beta * (P + eps * A)) + eps * beta * I) / (C.T @ (S + E + P + A + R + V) + I)))
    jab = w * top * S / (S + E + P + A + R)
    rates = ca.vertcat(
        -new - jab,
        new - E / 4.6,
        E / 4.6 - P / 2,
        0.1 * P - (0.25 + 1 / 14) * I,
        0.4 * P - A / 7,
        0.1125 * I - Q / 14,
        0.1375 * I - (1 / 14 + 1 / 30) * H,
        (I + Q + H) / 14 + A / 7,
        jab,
        ca.sum1(new),
    )
    start = np.r_[
        (
            N
            * np.array(
                [
                    1 - 3 * exposed - immune,
                    exposed,
                    0.5 * exposed,
                    0.1 * exposed,
                    1.4 * exposed,
                    0 * N,
                    0 * N,
                    immune,
                    0 * N,
                ]
            )
        ).ravel(),
        0,
    ]
    U, run = shooting(x, w, rates, start, 13, 7)
    cost, policy = quasi_newton(
        U, run[-1, -1], ca.vec(ca.DM(top).T @ U) / p["supply"], np.full(U.shape, 0.9 * p["supply"] / top.sum())
    )
    return cost, policy * top[:, None]
