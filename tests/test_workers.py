"""Studies under killed processes and signals, and with NumPy's and pandas' types as arguments."""

import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import regulator

import epicontrol as ec
from epicontrol._studies.jobs import Pool

posix = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")


@posix
def test_a_killed_worker_costs_at_most_its_own_job(tmp_path):
    def job(number):
        if number == 3 or (number == 1 and not (tmp_path / "tried").exists()):
            if number == 1:
                (tmp_path / "tried").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number

    outcomes = list(Pool(np.int64(2)).map(job, [(number,) for number in range(40)], 40))
    assert [outcome.value for outcome in outcomes] == [0, 1, 2, None, *range(4, 40)]
    assert outcomes[3].status == "failed" and "died" in outcomes[3].reason


BUSY_PARENT = """
import os, time
from epicontrol._studies.jobs import Pool
list(Pool(2).map(lambda: (os.write(1, b"working\\n"), time.sleep(100)), [()] * 2, 2))
"""


@posix
def test_workers_end_with_their_parent():
    with subprocess.Popen(
        [sys.executable, "-c", BUSY_PARENT], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == [b"working\n"] * 2
        parent.kill()
        parent.communicate(timeout=60)  # the pipes close only when every process that shares them has ended


@posix
def test_an_exception_from_a_signal_handler_is_no_failed_job():
    def time_out(*_):
        raise TimeoutError

    assert next(Pool(1).map(time_out, [()], 1)).status == "failed"
    before = signal.signal(signal.SIGUSR1, time_out)
    try:
        with pytest.raises(TimeoutError):
            list(Pool(1).map(lambda: signal.raise_signal(signal.SIGUSR1), [()], 1))
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize("kind", [np.array, pd.Index, pd.Series])
def test_arrays_stand_for_lists(tmp_path, kind):
    def problem(listed):
        return regulator(
            groups={"g": listed(["a", "b"])},
            parameters={"k": 1, "v[g]": listed([1, 2])},
            series={"s": {"times": listed([0, 2]), "values": listed([1.0, 2.0])}},
            controls={"u": {"min": -1, "max": 0, "off": 0}},
            scenarios={"A": {"k": 2}, "B": {"k": 3}},
        )

    own, one = problem(kind), np.int64(1)
    assert own == problem(list)
    assert len(ec.sweep(own, kind(["A", "B"]), {"k": kind([1, 2])}, workers=one, out=tmp_path)) == 4
    assert json.loads((tmp_path / "sweep.json").read_text())["scenarios"] == ["A", "B"]
    assert list(ec.compare(own, kind(["A", "B"]), workers=one).solutions) == ["A", "B"]
    assert len(ec.strategies(own, "integral(x)", kind(["effort", "state"]), workers=one).table) == 2
    assert len(ec.pareto(own, kind(["state"] * 2), kind(["effort"] * 2), points=np.int32(2), workers=one).table) == 2
