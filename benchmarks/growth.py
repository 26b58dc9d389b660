"""How time and memory grow with a problem's size. Usage: python benchmarks/growth.py [KIND ...]"""

import json
import sys
import warnings

import numpy as np
import pandas as pd
from measure import best_of, in_new_process, peak_megabytes

import epicontrol as ec

SIZES = {"horizon": (1, 10), "periods": (26, 260), "samples": (5, 50, 200), "ages": (3, 10, 30), "cells": (100, 1000)}


def with_ages(count):
    """age_groups over evenly sized groups that mix mostly with their neighbours."""
    ages = np.linspace(0, 1, count)
    contacts = 0.3 + np.exp(-8 * np.abs(ages[:, None] - ages))
    contacts *= 11 / contacts.sum(axis=1).mean()
    problem = ec.load("age_groups")
    values = {"N[age]": 1e6 / count, "ifr[age]": 2e-5 * 1500**ages, "C[age, age]": contacts}
    effort = f"integral({300 / count} * sum(v[j]^2 for j in age))"
    return problem.replace(
        groups={"age": range(count)},
        parameters={**problem.parameters, **values},
        minimize={**problem.minimize, "effort": effort},
    )


def job(kind, size):
    dengue, sir = ec.load("dengue"), ec.load("sir")
    if kind == "horizon":
        return lambda: ec.solve(dengue.replace(horizon=365 * size))
    if kind == "periods":
        held = {name: {**control, "hold": 365 / size} for name, control in dengue.controls.items()}
        return lambda: ec.solve(dengue.replace(controls=held))
    if kind == "samples":
        samples = pd.DataFrame({"beta": np.linspace(0.4, 0.6, size)})
        return lambda: ec.solve_robust(sir.replace(constraints={"cap": "I <= 10"}), samples)
    if kind == "ages":
        return lambda: ec.solve(with_ages(size))

    def sweep():
        table = ec.sweep(sir, parameters={"beta": np.linspace(0.3, 1, size)}, workers=1, progress=sys.stderr.isatty())
        assert (table["status"] == "optimal").all()

    return sweep


def measure(kind, size):
    warnings.simplefilter("ignore", ec.EpicontrolWarning)
    ec.solve(ec.load("sir"))  # loads the libraries
    before = peak_megabytes()
    print(json.dumps([best_of(job(kind, size), 3)[0], peak_megabytes(), peak_megabytes() - before]))


def main(*kinds):
    print("| what grows | size | seconds | peak MB | of which for the job |\n| --- | ---: | ---: | ---: | ---: |")
    for kind in kinds or SIZES:
        for size in SIZES[kind]:
            print(
                "| {} | {} | {:.2f} | {:.0f} | {:.0f} |".format(kind, size, *in_new_process(__file__, kind, size)),
                flush=True,
            )


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[-1].isdigit() else main(*sys.argv[1:])
