"""The three compared problems as plain Python, in shares where that helps, for the other tools."""

from collections.abc import Callable
from typing import NamedTuple

INFINITY = float("inf")


class Model(NamedTuple):
    rates: Callable
    cost: Callable
    horizon: float
    x0: list
    start: list  # the constant controls from which a guess is simulated
    lower: list
    upper: list
    caps: list
    mesh: list  # an expert's choice
    cost_scale: float
    optimum: float


def dengue_rates(x, u):
    S, I1, I2, R1, R2, S1, S2, I12, I21, R, Am, Sm, Im1, Im2 = x
    c_A, c_m, alpha = u
    mu, eta, zeta, death = 1 / (80 * 365), 1 / 3, 2 / 365, 1 / 23 + c_m
    force1, force2 = 0.32 * 0.78 * Im1, 0.32 * 0.78 * Im2
    bite1, bite2 = 0.32 * 0.66 * (I1 + I21), 0.32 * 0.66 * (I2 + I12)
    return [
        mu - (force1 + force2 + mu) * S,
        force1 * S - (eta + mu) * I1,
        force2 * S - (eta + mu) * I2,
        eta * I1 - (zeta + mu) * R1,
        eta * I2 - (zeta + mu) * R2,
        zeta * R2 - (force1 + mu) * S1,
        zeta * R1 - (force2 + mu) * S2,
        force2 * S2 - (eta + mu) * I12,
        force1 * S1 - (eta + mu) * I21,
        eta * (I12 + I21) - mu * R,
        8 * (1 - Am / (3 * alpha)) * (Sm + Im1 + Im2) - (0.3 + c_A) * Am,
        0.12 * Am - (bite1 + bite2 + death) * Sm,
        bite1 * Sm - death * Im1,
        bite2 * Sm - death * Im2,
    ]


def tuberculosis_rates(x, u):
    S, T, L1, I1, L2, I2 = x
    u1, u2 = u
    mu, sensitive, resistant = 0.0143, 13 * I1 / 30000, 0.029 * I2 / 30000
    return [
        mu * 30000 - (sensitive + resistant + mu) * S,
        2 * u1 * L1 + (1 - 0.5 * (1 - u2)) * I1 - (sensitive + resistant + mu) * T,
        sensitive * (S + T) - (mu + 0.5 + 2 * u1 + resistant) * L1 + 0.4 * (1 - u2) * I1,
        0.5 * L1 - (mu + 1) * I1,
        0.1 * (1 - u2) * I1 - (mu + 1) * L2 + resistant * (S + L1 + T),
        L2 - mu * I2,
    ]


MODELS = {
    "dengue": Model(
        rates=dengue_rates,
        cost=lambda x, u: 0.25 * ((x[1] + x[2] + x[7] + x[8]) ** 2 + u[0] ** 2 + u[1] ** 2 + (1 - u[2]) ** 2),
        horizon=365,
        x0=[0.9999, 5e-5, 5e-5, 0, 0, 0, 0, 0, 0, 0, 3, 8.28, 0, 0],
        start=[0, 0, 1],
        lower=[0, 0, 0.01],
        upper=[1, 1, 1],
        caps=[INFINITY] * 14,
        mesh=[0, 1, 5, 12, 20, 28, 36, 45, 60, 80, 110, 160, 240, 365],
        cost_scale=1,
        optimum=0.12121862,
    ),
    "tuberculosis": Model(
        rates=tuberculosis_rates,
        cost=lambda x, u: x[4] + x[5] + 25 * u[0] ** 2 + 250 * u[1] ** 2,
        horizon=5,
        x0=[19000, 250, 9000, 1000, 500, 250],
        start=[0.5, 0.5],
        lower=[0.05, 0.05],
        upper=[0.95, 0.95],
        caps=[INFINITY] * 6,
        mesh=[0, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 3.75, 4, 4.25, 4.5, 4.75, 5],
        cost_scale=5000,
        optimum=5152.0731,
    ),
    "prevalence_cap": Model(
        rates=lambda x, u: [-0.6 * (1 - u[0]) * x[0] * x[1], (0.6 * (1 - u[0]) * x[0] - 0.2) * x[1]],
        cost=lambda x, u: u[0],
        horizon=100,
        x0=[0.9999, 1e-4],
        start=[0.3],
        lower=[0],
        upper=[1],
        caps=[INFINITY, 0.075],
        mesh=[0, 4, 8, 12, 15, *range(16, 20), 22, *range(25, 50, 5), 50, 52, 54, 56, 60, 70, 85, 100],
        cost_scale=15,
        optimum=15.03306,
    ),
}
