"""How often fit's 95% intervals hold the truth. Usage: python benchmarks/intervals.py [FITS [STARTS]]

Chance alone moves a rate by 0.7% (one standard error) over the default 1,000 fits, and by 1.5% over 200.
STARTS narrows the search: 1 only descends from the true values, which is quicker but overlooks other optima.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import epicontrol as ec

DAYS = np.arange(2.0, 62, 2)
TRUTH = {"beta": 0.5, "gamma": 0.2}


def reports(likelihood, seed, town):
    """The observed expression, and 30 reports of it with the errors that the likelihood assumes."""
    course, rng = ec.simulate(town).at([0, *DAYS]), np.random.default_rng(seed)
    cases = -np.diff(course["S"])
    if likelihood == "least_squares":
        return "I", rng.normal(course["I"].to_numpy()[1:], 150)
    counts = rng.poisson(cases) if likelihood == "poisson" else rng.negative_binomial(10, 10 / (10 + cases))
    return "integral(infection)", counts


def fitted(likelihood, seed, starts=None):
    town = ec.load("sir").with_parameters(N=20_000, I0=10, **TRUTH)
    expression, data = reports(likelihood, seed, town)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ec.EpicontrolWarning)
        return ec.fit(
            town, {"day": DAYS, "y": data}, {"y": expression}, list(TRUTH), likelihood=likelihood, starts=starts
        )


def covered(likelihood, seed, starts):
    result = fitted(likelihood, seed, starts)
    hits = pd.Series(TRUTH).between(result.intervals["lower"], result.intervals["upper"])
    return {**hits, "with a warning": bool(result.warnings)}


def main(fits=1000, starts=None):
    for likelihood in ("least_squares", "poisson", "negative_binomial"):
        hits = pd.DataFrame(Parallel(n_jobs=-1)(delayed(covered)(likelihood, seed, starts) for seed in range(fits)))
        print(likelihood, hits.mean().to_dict(), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
