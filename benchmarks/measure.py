"""Timing, and running one measurement in a process of its own so that its peak memory is its own."""

import json
import resource
import subprocess
import sys
import time


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def best_of(function, repeats):
    """The shortest time and the result. A first run that takes seconds is not repeated."""
    seconds, result = timed(function)
    return min([seconds, *(timed(function)[0] for _ in range(repeats - 1 if seconds < 5 else 0))]), result


def in_new_process(script, *arguments, python=sys.executable):
    """What the script prints as JSON on its last line."""
    done = subprocess.run([python, script, *map(str, arguments)], stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])
