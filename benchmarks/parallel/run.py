"""Time, memory and communication of a 3D Stokes solve on 1, 2 and 4 ranks, and a model from them.

    .venv-mpi/bin/python benchmarks/parallel/run.py [--cells 32]

`make test-mpi` makes that environment. Run it on an idle machine with two cores or more:
10 minutes.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

import hpflow as hp
from hpflow.mesh.search import curve_order
from hpflow.parallel.part import Part

LAUNCHER = str(Path(__file__).parents[2] / "tools/mpiexec_here.sh")
DEGREE = 4
ROUNDS = 3  # the runs take turns, and the median of each counts
# The model's machine and job.
RANKS, UNKNOWNS, LATENCY, BANDWIDTH = 1000, 1e9, 2e-6, 2e8  # seconds; bytes a second for each rank


def problem(cells):
    """A warped cube, so that no two cells are alike and none is affine."""
    bump = "0.05*sin(2*pi*x)*sin(2*pi*y)*sin(2*pi*z)"
    mesh = hp.box([[0, 1]] * 3, [cells] * 3).warped([f"{axis} + {bump}" for axis in "xyz"])
    force = ["sin(3*y + 1)", "cos(2*z)*x", "exp(x*y)"]
    return hp.Stokes(mesh, DEGREE, pressure="Q(k-2)", force=force)


def measure(cells, method, tolerance):
    """One solve in this process, from the mesh on. Rank 0 prints what each rank found."""
    problem(4).solve(method=method)  # loads the kernels
    traffic = Counter()
    if method == "petsc":
        count_traffic(traffic)
    started, spent = time.perf_counter(), time.process_time()
    solution = problem(cells).solve(tolerance, method=method)
    seconds, spent = time.perf_counter() - started, time.process_time() - spent
    share = solution.mesh.share
    found = {
        **traffic,
        "seconds": seconds,
        "cpu": spent,
        "bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "cells": solution.mesh.n_cells,
        "own cells": len(solution.mesh.parents[share.own()]),
        "iterations": solution.iterations,
        "unknowns": solution.unknowns["total"],
        "dissipation": solution.dissipation,
    }
    ranks = share.gathered(found)
    if share.rank == 0:
        print(json.dumps(ranks))


def count_traffic(traffic):
    """Count the exchanges of ghosts, their bytes, and our own collective calls."""
    from hpflow.parallel.numbering import Numbering
    from hpflow.parallel.ranks import Ranks

    update, check = Numbering.update, Ranks.check

    def counted_update(numbering, x):
        traffic.update(exchanges=1, received=x[numbering.size :].nbytes)
        update(numbering, x)

    def counted_check(ranks):
        traffic.update(reductions=2)  # the check, and the sum that follows it
        check(ranks)

    patch.object(Numbering, "update", counted_update).start()
    patch.object(Ranks, "check", counted_check).start()


def run(cells, ranks=None, threads=1, tolerance=1e-10):
    command = [sys.executable, __file__, f"--cells={cells}", f"--tolerance={tolerance}", "--method"]
    if ranks:
        binding = "core" if ranks <= len(os.sched_getaffinity(0)) else "none"
        command = [LAUNCHER, "-n", str(ranks), "--bind-to", binding, *command, "petsc"]
    else:
        command.append("multigrid")
    environment = os.environ | {"HPFLOW_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True, timeout=900)
    found = json.loads(done.stdout)
    return {key: max(rank[key] for rank in found) for key in found[0]}


def one_part(cells):
    flow = problem(cells)
    return Part(flow.mesh, flow.degrees, SimpleNamespace(rank=RANKS // 2, size=RANKS))


def replicated_bytes(cells):
    """Per cell of the whole mesh: what every rank keeps, and its peak while it finds its part."""
    tracemalloc.start()
    part = one_part(cells)
    kept, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return kept / part.whole.n_cells, peak / part.whole.n_cells


def cut_cube(side, samples=40):
    """Cut a cube of cells as hpflow would. The most ghosts and neighbours among sampled ranks."""
    places = np.indices([side] * 3, np.int16).reshape(3, -1).T
    order, owners = curve_order(places.astype(np.float32)), np.empty(side**3, np.int32)
    owners[order] = np.arange(side**3) * RANKS // side**3
    steps, ghosts, neighbours = np.array(list(np.ndindex(3, 3, 3))) - 1, 0, 0
    for own in np.array_split(order, RANKS)[:: RANKS // samples]:
        near = (places[own, None] + steps).clip(0, side - 1).reshape(-1, 3)
        cells = np.unique(near @ [side**2, side, 1])
        ghosts = max(ghosts, len(cells) - len(own))
        neighbours = max(neighbours, len(np.unique(owners[cells])) - 1)
    return ghosts, neighbours


def print_model(one, two, four, cells):
    """Scale the measured costs per cell and per ghost cell. The coarse solve is taken to scale."""
    side = round((UNKNOWNS / one["unknowns"]) ** (1 / 3) * cells)
    own, (ghosts, neighbours) = side**3 / RANKS, cut_cube(side)
    exchanges, reductions = four["exchanges"], four["reductions"] + 2 * four["iterations"]
    per_ghost = four["received"] / (four["cells"] - four["own cells"])
    computing = two["cpu"] / two["cells"] * (own + ghosts)
    messages = exchanges * neighbours * LATENCY + per_ghost * ghosts / BANDWIDTH
    sums = reductions * 2 * np.log2(RANKS) * LATENCY
    one_part(4)  # imports what it needs
    started = time.process_time()
    one_part(cells)
    meshing = (time.process_time() - started) * (side / cells) ** 3
    kept, peak = replicated_bytes(cells)
    print(f"""
Measured on 4 ranks, for one solve: {exchanges} exchanges and {reductions} reductions.
A rank receives {four["received"] / 1e6:.0f} MB, which is {per_ghost / 1e3:.0f} kB a ghost cell.
Every rank keeps {kept:.0f} bytes a cell of the whole mesh, and {peak:.0f} at the peak.

MODEL of {RANKS} ranks and {side}^3 cells. A rank has {own:.0f} cells and {ghosts} ghosts,
and receives {per_ghost * ghosts / 1e6:.0f} MB from {neighbours} neighbours.
Computing {computing:.1f} s, messages {messages:.1f} s, reductions {sums:.2f} s.
The whole mesh takes {meshing:.0f} s and {peak * side**3 / 1e9:.1f} GB on every rank.""")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=32, help="along each side of the cube")
    parser.add_argument("--method", help=argparse.SUPPRESS)
    parser.add_argument("--tolerance", type=float, help=argparse.SUPPRESS)
    cells, method, tolerance = vars(parser.parse_args()).values()
    if method:
        measure(cells, method, tolerance)
        return
    run(cells, threads=2, tolerance=0.1)  # compiles the kernels of large batches
    print("             unknowns iterations  seconds    CPU MB a rank  dissipation")
    runs = {"2 threads": (None, 2), "1 rank": (1, 1), "2 ranks": (2, 1), "4 ranks": (4, 1)}
    rounds = [[run(cells, *settings) for settings in runs.values()] for _ in range(ROUNDS)]
    results = [
        sorted(own, key=lambda r: r["seconds"])[ROUNDS // 2] for own in zip(*rounds, strict=True)
    ]
    for name, r in zip(runs, results, strict=True):
        counts = f"{r['unknowns']:10,} {r['iterations']:10}"
        costs = f"{r['seconds']:8.1f} {r['cpu']:6.1f} {r['bytes'] / 1e6:9.0f}"
        print(f"{name:10} {counts} {costs}  {r['dissipation']:.12g}", flush=True)
    threaded, one, two, four = results
    gains = ", ".join(f"{own[1]['seconds'] / own[2]['seconds']:.2f}" for own in rounds)
    print(f"""
Speed of 2 ranks over 1:       {one["seconds"] / two["seconds"]:.2f}  (aim: at least 1.6)
  in each round:               {gains}
Time of 2 ranks over threads:  {two["seconds"] / threaded["seconds"]:.2f}  (aim: at most 1.5)
Memory on 4 ranks over 1:      {four["bytes"] / one["bytes"]:.2f}  (aim: at most 0.4)""")
    print_model(one, two, four, cells)


if __name__ == "__main__":
    main()
