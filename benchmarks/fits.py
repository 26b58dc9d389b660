"""The speed of fits, with their search and intervals, in baselines. Usage: python benchmarks/fits.py"""

from functools import partial
from pathlib import Path

from intervals import fitted
from targets import in_baselines

import epicontrol as ec

FILES = Path(__file__).parent.parent / "tests" / "faults" / "fits"


def change_point():
    problem, observe = ec.load(FILES / "change_point.toml"), {"cases": "integral(infection)"}
    ec.fit(problem, FILES / "change_point.csv", observe, ["b1", "b2", "tc", "I0"])


def main():
    jobs = {
        f"two parameters, 30 reports, {likelihood}": (partial(fitted, likelihood, 0), 5)
        for likelihood in ("least_squares", "poisson", "negative_binomial")
    }
    jobs["four parameters with a change point"] = change_point, 20
    for label, (job, target) in jobs.items():
        print("{}: {:.2f} s, {:.2f} baselines (target: {})".format(label, *in_baselines(job, 5), target), flush=True)


if __name__ == "__main__":
    main()
