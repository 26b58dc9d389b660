"""The speed of the main jobs, in units of the hand-tuned baseline's time on dengue.

Usage: python benchmarks/targets.py [PROBLEM_FILE ...]. Further problems are timed in the same units.
"""

import subprocess
import sys
import warnings
from functools import partial
from statistics import median

import baseline
from measure import best_of, timed

import epicontrol as ec


def in_baselines(job, repeats):
    """The median time and ratio. Each run is paired with a baseline run, since a machine's speed drifts."""
    job()
    pairs = [(timed(job)[0], timed(baseline.dengue)[0]) for _ in range(repeats)]
    return median(own for own, _ in pairs), median(own / unit for own, unit in pairs)


def cost_table():
    zeta = [1 / 365, 2 / 365, 4 / 365]
    table = ec.sweep(ec.load("dengue"), ["A", "B", "C"], {"zeta": zeta}, workers=1)
    assert (table["status"] == "optimal").all()


def command(*arguments):
    subprocess.run([sys.executable, "-m", "epicontrol", *arguments], stdout=subprocess.DEVNULL, check=True)


def main(*files):
    warnings.simplefilter("ignore", ec.EpicontrolWarning)
    jobs = {"solve dengue": lambda: ec.solve(ec.load("dengue")), "nine-cell cost table": cost_table}
    jobs |= {file: lambda file=file: ec.solve(ec.load(file)) for file in files}
    for label, job in jobs.items():
        print("{}: {:.2f} s, {:.2f} baselines".format(label, *in_baselines(job, 9)), flush=True)
    for line in ("--help", "list", "analyze dengue", "derive dengue", "reproduce dengue"):
        print(f"epicontrol {line}: {best_of(partial(command, *line.split()), 3)[0]:.2f} s", flush=True)
    print(f"1,000 stochastic SIR outbreaks: {best_of(lambda: ec.simulate_stochastic(ec.load('sir')), 3)[0]:.2f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
