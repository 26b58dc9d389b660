"""The time of 1,000 PRCC samples of a dengue simulation. Usage: python benchmarks/sensitivity.py [WORKERS]"""

import sys
import time

import epicontrol as ec

OUTCOME = "integral(first1 + first2 + second1 + second2)"
VARIED = ["B", "beta_hm", "beta_mh", "eta_h", "zeta", "eta_A", "mu_A", "mu_m", "phi", "k"]

if __name__ == "__main__":
    problem, workers = ec.load("dengue"), int(sys.argv[1]) if sys.argv[1:] else None
    ranges = {name: (0.5 * value, 1.5 * value) for name, value in problem.parameter_values[VARIED].items()}
    start = time.perf_counter()
    result = ec.sensitivity(problem, OUTCOME, ranges, workers=workers, progress=sys.stderr.isatty())
    print(f"{result}\n{time.perf_counter() - start:.1f} s")
