"""How often fit's 95% intervals hold the truth. Usage: python benchmarks/intervals.py [FITS]"""

import sys

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import epicontrol as ec

DAYS = np.arange(2.0, 62, 2)
TRUTH = {"beta": 0.5, "gamma": 0.2}


def covered(likelihood, seed):
    town, rng = ec.load("sir").with_parameters(N=20_000, I0=10, **TRUTH), np.random.default_rng(seed)
    course = ec.simulate(town).at([0, *DAYS])
    cases = -np.diff(course["S"])
    if likelihood == "least_squares":
        expression, data = "I", rng.normal(course["I"].to_numpy()[1:], 150)
    else:
        counts = rng.poisson(cases) if likelihood == "poisson" else rng.negative_binomial(10, 10 / (10 + cases))
        expression, data = "integral(infection)", counts
    result = ec.fit(town, pd.DataFrame({"day": DAYS, "y": data}), {"y": expression}, list(TRUTH), likelihood=likelihood)
    return pd.Series(TRUTH).between(result.intervals["lower"], result.intervals["upper"])


def main(fits=200):
    for likelihood in ("least_squares", "poisson", "negative_binomial"):
        hits = pd.DataFrame(Parallel(n_jobs=-1)(delayed(covered)(likelihood, seed) for seed in range(fits)))
        print(likelihood, hits.mean().to_dict(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
