"""The generated models again, by hand in SciPy: a re-simulation that shares no code with epicontrol."""

import numpy as np
from scipy.integrate import solve_ivp


def resimulate(problem, family, policy, edges):
    """The cost, and what each kind of constraint limits, under `policy(t) -> (u, v)`, smooth between `edges`."""
    p, controls = problem.parameter_values.to_dict(), problem.controls
    N, gamma = p["N"], p["gamma"]
    power = 2 if "^2" in problem.minimize["u"] else 1
    burden, v_max = problem.minimize["disease"], controls["v"]["max"] if "v" in controls else 1
    biting = np.sqrt(p["R0"] * gamma / 50)
    risks, capacity = np.array(problem.parameters.get("risk[g]", [1.0])), p.get("capacity", np.inf)

    def rate(t, y, left, right):
        (E, I, R, V), S = y[:4], y[6:]
        u, v = policy(min(max(t, left), right))
        infections = (1 - u) * risks * S / N * (biting * V if family == "host-vector" else p["R0"] * gamma * I)
        infection, recovery = infections.sum(), gamma * (I - 0.2 * max(I - capacity, 0))
        onset = p["sigma"] * E if family == "SEIR" else infection
        loss = p["waning"] * R if family == "SIRS" else 0
        disease = infection / N if "infection" in burden else 10 * (I / N) ** 2 if "^2" in burden else I / N
        effort = p["weight"] * ((u / controls["u"]["max"]) ** power + (v / v_max) ** power) / 10
        vectors = biting * I / N * (5 * N - V) - 0.1 * V
        return [
            infection - onset,
            onset - recovery,
            recovery + v * S.sum() - loss,
            vectors,
            disease + effort,
            u,
            *(loss / len(S) - infections - v * S),
        ]

    y, peak = np.append([0, p["seed"], 0, 0, 0, 0], np.full(len(risks), (N - p["seed"]) / len(risks))), 0
    for left, right in zip(edges, edges[1:]):
        atol = [1e-13 * y[1], 1e-40 * y[1], 1e-14 * N, 1e-13 * y[1], 1e-18, 1e-13, *[1e-14 * N] * len(risks)]
        inside = (left + 1e-10 * (right - left), right - 1e-10 * (right - left))
        run = solve_ivp(rate, (left, right), y, "DOP853", args=inside, rtol=1e-9, atol=atol, dense_output=True)
        y, peak = run.y[:, -1], max(peak, run.sol(np.linspace(left, right, 200))[1].max())
    return y[4] * p["unit"], {"cap": peak, "budget": y[5], "end": y[2]}
