"""Solve generated problems with default options, and try to refute every answer.

Usage: python benchmarks/stress.py [COUNT [FIRST_SEED [EXTENDED]]]. With EXTENDED = 1, each problem also has a corner
in its dynamics, a constraint at the end, groups, or all three.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from generated import generate
from joblib import Parallel, delayed
from outside import resimulate

import epicontrol as ec

AGREEMENT = 1e-5
TIME_LIMIT = 60


def excess(problem, reached):
    """The worst relative excess over the constraints."""
    return max([0, *(reached[name] / float(text.split("<=")[1]) for name, text in problem.constraints.items())]) - 1


def refute(problem, family, solution):
    """Why the solution is wrong, or None."""
    policy = solution._policy  # `at` would integrate the states anew for each of many thousand calls
    cost, reached = resimulate(problem, family, lambda t: [*policy.at(np.array([t]))[0], 0][:2], policy.edges)
    if abs(cost - solution.cost) > AGREEMENT * cost or excess(problem, reached) > AGREEMENT:
        return f"contradicted: cost {cost:.8g} against {solution.cost:.8g}, excess {excess(problem, reached):.1e}"
    vaccination = problem.controls["v"]["max"] * np.array([0, 0.1, 0.4, 1]) if "v" in problem.controls else [0]
    for u in np.linspace(0, problem.controls["u"]["max"], 14):
        for v in vaccination:
            cost, reached = resimulate(problem, family, lambda t, u=u, v=v: (u, v), [0, problem.horizon])
            if excess(problem, reached) <= 0 and cost < solution.cost * (1 - AGREEMENT):
                return f"beaten: u = {u:.3g}, v = {v:.3g} costs {cost:.8g} against {solution.cost:.8g}"
    return None


def trial(seed, extended):
    warnings.simplefilter("ignore", ec.EpicontrolWarning)
    problem, drawn = generate(seed, extended)
    start = time.perf_counter()
    try:
        solution = ec.solve(problem, time_limit=TIME_LIMIT)
    except ec.SolveError as error:
        return {"seed": seed, **drawn, "seconds": time.perf_counter() - start, "outcome": "error", "reason": str(error)}
    seconds = time.perf_counter() - start
    reason = refute(problem, drawn["family"], solution)
    return {"seed": seed, **drawn, "seconds": seconds, "outcome": "wrong" if reason else "verified", "reason": reason}


def main(count=400, first=1000, extended=0):
    results = pd.DataFrame(Parallel(n_jobs=-1)(delayed(trial)(seed, extended) for seed in range(first, first + count)))
    print(results.outcome.value_counts().to_string(), "\n")
    print(
        results.groupby("extra" if extended else ["cost", "limits"])
        .seconds.describe(percentiles=[0.5, 0.9])[["count", "50%", "90%", "max"]]
        .round(2)
    )
    print(f"\nall: median {results.seconds.median():.2f} s, 90% {results.seconds.quantile(0.9):.2f} s")
    for row in results[results.outcome != "verified"].itertuples():
        print(f"seed {row.seed} ({row.family}, {row.cost}, {row.limits}, {row.extra}): {row.outcome}: {row.reason}")
    return (results.outcome == "wrong").any() or (results.outcome == "verified").mean() < 0.98


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
