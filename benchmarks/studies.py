"""Two workers beside one, and memory beside the number of replicates. Needs two idle cores.

python benchmarks/studies.py
"""

import tempfile
import time
from functools import partial

import numpy as np
import psutil

import popzoo as pz
from popzoo.studies.runner import local_cluster

TIMED, FURTHER = 48, 160  # replicates
ROUNDS = 4


def study():
    nodes = np.linspace(0, 1, 5)
    params = {"mean_log_k": 2, "mean_trend": 0.04, "phi": 0, "rho": 0.5, "kappa": 3}
    return pz.Study(
        partial(pz.SpatialGompertz, grid=pz.Grid(nodes, nodes), trend="constant", lonlat=False),
        params | {"sigma_u": 0.3, "sigma_k": 0.7},
        designs={"mixed": pz.SurveyDesign(600, 10, temporary=0.5)},
    )


def megabytes(client):
    """Return the memory of this process, which holds the scheduler, and of the largest worker."""
    workers = client.run(lambda: psutil.Process().memory_info().rss)
    return np.array([psutil.Process().memory_info().rss, max(workers.values())]) / 2**20


def timed(study, client, replicates):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        results = study.run(replicates, seed=1, folder=folder, scheduler=client, progress=False)
        return time.perf_counter() - began, results.estimates


if __name__ == "__main__":
    subject, seconds, tables = study(), {}, {}
    for workers in (1, 2):
        began = time.perf_counter()
        with local_cluster(workers) as client:
            timed(subject, client, 2 * workers)  # every worker imports PyMC and builds its graphs
            start = time.perf_counter() - began
            seconds[workers], tables[workers] = timed(subject, client, TIMED)
            print(
                f"{workers} worker(s): {start:.1f} s to start, {seconds[workers]:.1f} s for {TIMED}"
            )
            if workers == 2:
                memory = [megabytes(client)]
                for _ in range(ROUNDS):
                    timed(subject, client, FURTHER)
                    memory.append(megabytes(client))
    print(f"Speed-up once started: {seconds[1] / seconds[2]:.2f} (target 1.7)")
    print(f"Identical results: {tables[1].equals(tables[2])}")
    print(f"MB after {TIMED} replicates, and after each {FURTHER} more:")
    for who, sizes in zip(("client and scheduler", "worker"), np.transpose(memory), strict=True):
        print(f"  {who}: {', '.join(f'{size:.0f}' for size in sizes)}")
