"""A real Dask scheduler and two worker processes, on loopback."""

import subprocess
import sys
import time
from functools import partial

import numpy as np
import pytest
from engine.cohorts import QUICK, same_maps, toy
from surfaces.phantom import VALUES, V, gifti, table

from sbios_engine import fit, permutation_test, start
from sbios_engine.pool import Pool

distributed = pytest.importorskip("distributed")


@pytest.fixture
def cluster(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=0, **options) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--nthreads", "1"]
        command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen([*command, "--local-directory", tmp_path / "dask"]) for _ in range(2)]
        try:
            with distributed.Client(local) as client:
                client.wait_for_workers(2, timeout=120)
            yield local, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_gives_the_local_result_even_when_a_worker_dies(cluster, tmp_path):
    local, workers = cluster
    path = toy(n=700).write(tmp_path / "data")
    options = QUICK | {"atlas": path.parent / "atlas.nii.gz", "method": "sbiosimp", "eta_every": 50}
    handle = start(path, out=tmp_path / "run", scheduler=local.scheduler_address, **options)
    deadline = time.monotonic() + 120
    # Kill one while both hold work, so that some of it has to be done again.
    while not all(worker.processing for worker in list(local.scheduler.workers.values())):
        assert handle.snapshot().progress.active
        assert time.monotonic() < deadline
        time.sleep(0.001)
    workers[0].kill()
    remote = handle.wait(300)
    assert len(local.scheduler.workers) == 1
    assert sum(prefix.state_counts["memory"] for prefix in local.scheduler.task_prefixes.values()) >= 11 + 1 + 4 * 6
    assert same_maps(remote, fit(path, **options))


class Pickles:
    count = 0

    def __reduce__(self):
        Pickles.count += 1
        return partial, (pow, 2)

    def __call__(self, power):
        return 2**power


def test_surfaces_groups_and_permutations_run_on_a_cluster(cluster, tmp_path):
    halves = {"left": [gifti(row[:V]) for row in VALUES], "family": np.arange(len(VALUES)) // 2}
    results = []
    for name, scheduler in (("local", None), ("remote", cluster[0].scheduler_address)):
        fit(table(**halves), exposure="x", groups="family", method="mua", out=tmp_path / name, scheduler=scheduler)
        results.append(permutation_test(tmp_path / name, permutations=40, scheduler=scheduler))
    assert same_maps(*results) and np.array_equal(*(result.values("p_tfce") for result in results))
    assert any("maxima" in name or "on_worker" in name for name in cluster[0].scheduler.task_prefixes)
    with Pool(scheduler=cluster[0].scheduler_address) as pool:
        assert list(pool.map(Pickles(), range(30))) == [2**power for power in range(30)]
    assert 0 < Pickles.count < 10  # and not once a task
