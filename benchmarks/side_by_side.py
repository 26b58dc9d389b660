"""epicontrol beside other tools: time, achieved error and peak memory.

Usage: python benchmarks/side_by_side.py. yapss needs an older CasADi, so it is installed into its own environment.
"""

import json
import subprocess
import sys
import venv
import warnings
from pathlib import Path

import baseline
from by_hand import MODELS
from measure import best_of, in_new_process, peak_megabytes
from peers import TOOLS

PEERS = Path(__file__).with_name(".peers")


def measure(name, tool):
    warnings.simplefilter("ignore")
    if tool == "epicontrol":
        import epicontrol as ec

        seconds, cost = best_of(lambda: ec.solve(ec.load(name)).cost, 7)
    elif (name, tool) == ("dengue", "hand-tuned CasADi"):
        seconds, cost = best_of(baseline.dengue, 7)
    else:
        seconds, cost = best_of(lambda: TOOLS[tool](MODELS[name]), 7)
    print(json.dumps([seconds, abs(cost / MODELS[name].optimum - 1), peak_megabytes()]))


def peer_python():
    if not (PEERS / "bin" / "python").exists():
        venv.create(PEERS, with_pip=True)
    subprocess.run([PEERS / "bin" / "pip", "install", "--quiet", "yapss==0.2.3"], check=True)
    return PEERS / "bin" / "python"


def main():
    peers = peer_python()
    print("| problem | tool | seconds | error of the cost | peak MB |\n| --- | --- | ---: | ---: | ---: |")
    for name in MODELS:
        for tool in ("epicontrol", *TOOLS):
            if tool == "forward-backward sweep" and name == "prevalence_cap":
                continue  # it has no way to impose a constraint on a state
            seconds, error, memory = in_new_process(
                __file__, name, tool, python=peers if "yapss" in tool else sys.executable
            )
            achieved = f"{error:.0e}" if error == error else "no answer"
            print(f"| {name} | {tool} | {seconds:.2f} | {achieved} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if sys.argv[1:] else main()
