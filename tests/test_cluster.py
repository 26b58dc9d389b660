import os
import signal
import threading
import time

import pytest
from helpers import sir

import epicontrol as ec


@pytest.mark.slow
def test_a_sweep_survives_the_loss_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    grid, journal, seen = {"w": [0.01 * step for step in range(1, 41)]}, tmp_path / "cells.jsonl", []
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))

        def end_worker_mid_run():
            for _ in range(6000):
                if journal.exists() and (lines := len(journal.read_text().splitlines())) > 3:
                    seen.append(lines)
                    return os.kill(victim, signal.SIGKILL)
                time.sleep(0.01)
            return None

        killer = threading.Thread(target=end_worker_mid_run)
        killer.start()
        table = ec.sweep(sir(), parameters=grid, client=client, out=tmp_path)
        killer.join()
    assert seen[0] < 40
    assert table["cost"].tolist() == pytest.approx(
        ec.sweep(sir(), parameters=grid, workers=1)["cost"].tolist(), rel=1e-6
    )
