"""The ablation curves in docs/benchmarks.md: all three methods, on a simulated antenna. About 9 minutes on two cores.

python benchmarks/ablation_curves.py DIR writes DIR/ablation.png; run again, it resumes.
"""

import sys

from dmacal.core.plans.plan import make_plan
from dmacal.core.simulate.twin import make_twin
from dmacal.jobs import ablate

if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    result = ablate(
        make_twin().measure(make_plan("paper", feeds=7, elements=96, positions=121)),
        out=sys.argv[1],
        feeds=[1, 2, 3, 4, 5, 7],
        random=[100, 150, 200, 300, 500, 990],
        scans=[1, 2, 4, 8, 16, 30, 60],
        method=["lm", "adam", "uncoupled"],
        seeds=[0, 1, 2],
        curves=True,
        track=False,
    )
    for row in result.rows:
        print(
            *(f"{name}={value:.3g}" if isinstance(value, float) else f"{name}={value}" for name, value in row.items())
        )
    print(result.figure)
