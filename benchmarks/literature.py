"""The published and the large problems, with default options: the error of the cost, and the time.

Usage: python benchmarks/literature.py published | policies | large | daily | robust [NAME ...]. The problems over
age groups need polymod_gb_15group.csv in benchmarks/large (see docs/benchmarks.md), and are left out without it.
"""

import json
import sys
import tomllib
import warnings
from pathlib import Path
from statistics import median

import baseline
import large_scripts
import pandas as pd
from measure import best_of, in_new_process, peak_megabytes, timed

import epicontrol as ec

HERE = Path(__file__).parent
TIME_LIMIT = 120


def has_data(path):
    return "polymod" not in path.read_text("utf-8") or (HERE / "large" / "polymod_gb_15group.csv").exists()


def expected(folder, names):
    known = tomllib.loads((HERE / folder / "expected.toml").read_text("utf-8"))
    return {name: known[name] for name in names or sorted(known) if has_data(HERE / folder / f"{name}.toml")}


def solve(path):
    """The cost, or NaN if there is no verified optimum within the time limit."""
    problem = ec.load(path)
    try:
        return ec.solve(problem, time_limit=TIME_LIMIT).cost
    except (ec.SolveError, ec.ProblemError):
        return float("nan")


def judged(path, cost, known):
    """The relative loss against the known cost, and whether it is within that cost's own tolerance."""
    sense = -1 if "[maximize]" in path.read_text("utf-8") else 1
    loss = sense * (cost - known["cost"]) / abs(known["cost"])
    return {"loss": f"{loss:.1e}", "right": (loss if known.get("or_better") else abs(loss)) <= known["rtol"]}


def published(*names):
    in_baselines("published", names)


def policies(*names):
    in_baselines("policies", names)


def in_baselines(folder, names):
    solve(HERE / "published" / "gaff_sir.toml")  # loads the libraries
    rows = []
    for name, known in expected(folder, names).items():
        path = HERE / folder / f"{name}.toml"
        seconds, cost = best_of(lambda path=path: solve(path), 2)
        unit = median(timed(baseline.dengue)[0] for _ in range(3))
        rows.append({"problem": name, **judged(path, cost, known), "seconds": seconds, "baselines": seconds / unit})
    table = pd.DataFrame(rows)
    print(table.round(2).to_string(index=False))
    counts = table.right.sum(), (table.right & (table.baselines <= 3)).sum(), (table.baselines > 30).sum()
    print("{} right, {} of them within 3 baselines; {} take over 30".format(*counts))


def large(*names):
    for name, known in expected("large", names).items():
        path = HERE / "large" / f"{name}.toml"
        seconds, cost, memory = in_new_process(__file__, "measure", path)
        by_hand = timed(lambda path=path, known=known: getattr(large_scripts, known["baseline"])(path))[0]
        print(name, judged(path, cost, known), f"{seconds:.1f} s, {memory:.0f} MB; script {by_hand:.1f} s", flush=True)


def measure(path):
    solve(HERE / "published" / "gaff_sir.toml")
    print(json.dumps([*timed(lambda: solve(path)), peak_megabytes()]))


def daily():
    """The hundred regions with daily decisions."""
    problem = ec.load(HERE / "large" / "regions_100.toml")
    controls = {name: {**control, "hold": 1} for name, control in problem.controls.items()}
    seconds, solution = timed(lambda: ec.solve(problem.replace(controls=controls)))
    print(f"cost {solution.cost:.9g} in {seconds:.0f} s, {peak_megabytes():.0f} MB")


def robust():
    """The SEIR problem under a cap, over five incubation rates."""
    problem, rates = ec.load(HERE / "published" / "infiniteopt_nominal.toml"), [0.1, 0.225, 0.35, 0.475, 0.6]
    solve(HERE / "published" / "gaff_sir.toml")
    seconds, result = timed(lambda: ec.solve_robust(problem, {"xi": rates}))
    unit = median(timed(baseline.dengue)[0] for _ in range(3))
    print(f"cost {result.cost:.7g} in {seconds:.1f} s, {seconds / unit:.0f} baselines; {result.check}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ec.EpicontrolWarning)
    {job.__name__: job for job in (published, policies, large, measure, daily, robust)}[sys.argv[1]](*sys.argv[2:])
