"""Time and memory against the unknowns in 3D at degree 4, and two threads against one.

It draws docs/scaling.png. Run it on an idle machine with 4 GB to spare: 17 minutes.
"""

import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from measure import Run, heading, hpflow_on_box, ngsolve_on_box, row

PICTURE = Path(__file__).parents[2] / "docs" / "scaling.png"
# Cells a side. The large ones have 1 to 10 million unknowns.
SMALL, LARGE = (6, 8, 12), (17, 25, 36)


def unknowns(cells: int) -> int:
    return 3 * (4 * cells - 1) ** 3 + 27 * cells**3


def draw(curves: dict[str, dict[int, Run]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), dpi=120, layout="constrained")
    axes = figure.subplots()
    for (label, runs), marker in zip(curves.items(), "os^", strict=True):
        seconds = [run.seconds for run in runs.values()]
        axes.loglog([unknowns(cells) for cells in runs], seconds, marker=marker, label=label)
    axes.set(
        xlabel="Unknowns", ylabel="Seconds, whole process", title="Stokes flow in 3D, degree 4"
    )
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
    axes.grid(which="both", alpha=0.25)
    axes.legend()
    figure.savefig(PICTURE)


def compare_threads(size: tuple[int, int, int], rounds: int = 3) -> None:
    """Medians of runs that take turns. Two separate solves at once show what the cores can give."""
    alone, found = partial(hpflow_on_box, size, 1, threads=1), []
    for _ in range(rounds):
        one, two = alone(), hpflow_on_box(size, 1, threads=2)
        with ThreadPoolExecutor() as pool:
            both = [run.result().seconds for run in [pool.submit(alone), pool.submit(alone)]]
        found.append([one.seconds, two.seconds, statistics.mean(both)])
    one, two, both = map(statistics.median, zip(*found, strict=True))
    ratios = ", ".join(f"{first / second:.2f}" for first, second, _ in found)
    cells = f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}", ratios, f"{2 * one / both:.2f}"
    row(f"{unknowns(size[1]):,}", *cells)


def main() -> None:
    heading("Unknowns", "Iterations", "Time", "Memory", "Time per unknown", "Memory per unknown")
    multigrid = {}
    for cells in SMALL + LARGE:
        multigrid[cells] = run = hpflow_on_box((3, cells, 4), 2 if cells < 20 else 1, "multigrid")
        count = unknowns(cells)
        row(
            f"{count:,}",
            run.output["iterations"],
            f"{run.seconds:.1f} s",
            f"{run.megabytes:,.0f} MB",
            f"{1e6 * run.seconds / count:.2f} µs",
            f"{2**20 * run.megabytes / count:,.0f} B",
        )

    heading(
        "Unknowns", "One thread", "Two threads", "Ratio", "In each round", "Two separate solves"
    )
    for cells in LARGE[1:]:
        compare_threads((3, cells, 4))

    direct = {cells: hpflow_on_box((3, cells, 4), 2, "direct") for cells in SMALL}
    peer = {cells: ngsolve_on_box((3, cells, 4)) for cells in SMALL}
    draw({"hpflow, multigrid": multigrid, "hpflow, direct": direct, "NGSolve": peer})


if __name__ == "__main__":
    main()
