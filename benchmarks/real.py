"""A log's accuracy on patterns that the fit has not seen, near its training patterns and far from them.

    python benchmarks/real.py LOG [LOG ...] [--flips 3] [--seeds 5]

The logs are taken together. A random split flatters a log in which most patterns have a neighbour. The far split
tests on clusters of patterns, and trains only on those at least `--flips` elements or groups away from all of them.
"""

import argparse
from dataclasses import replace

import numpy as np
from estimator import span

from dmacal.core.data.measurements import distinct
from dmacal.core.model.ties import find_ties
from dmacal.jobs import fit, load_data, score


def together(paths):
    logs = [load_data(path) for path in paths]
    starts = np.cumsum([0] + [len(log.configs) for log in logs])
    joined = {
        name: np.concatenate([getattr(log, name) for log in logs])
        for name in ("configs", "r", "roles", "t", "t_position")
    }
    t_row = np.concatenate([log.t_row + start for log, start in zip(logs, starts, strict=False)])
    return replace(logs[0], **joined, t_row=t_row, sweeps=np.arange(starts[-1]), time_s=None)


def splits(data, flips, rng):
    """For each kind of split: the training and the test sweeps."""
    ties = find_ties(data.configs, data.states)
    configs, index = distinct(data.configs[:, ties.free] if ties else data.configs)
    distance = (configs[:, None] != configs).sum(axis=2)
    test = rng.random(len(configs)) < 0.2
    yield "random", ~test[index], test[index]
    # The nearest neighbours of a few patterns, so that keeping their surroundings out leaves enough to train on.
    test = distance[rng.choice(len(configs), 12, replace=False)].min(axis=0) <= 1
    yield f"{flips} flips away", (distance[test].min(axis=0) >= flips)[index], test[index]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("logs", nargs="+")
    parser.add_argument("--flips", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    data, found = together(options.logs), {}
    for seed in range(options.seeds):
        for name, train, test in splits(data, options.flips, np.random.default_rng(seed)):
            ours, plain = (fit(data.select(train), method=method, track=False) for method in ("lm", "uncoupled"))
            zetas = [score(one.fitted, data.select(test), track=False).zeta_t_db for one in (ours, plain)]
            found.setdefault(name, []).append([train.sum(), test.sum(), *zetas, ours.expected_zeta_t_db, ours.verdict])
    print("split | training | test | ζ_T | without coupling | expected on evenly random patterns | verdict")
    for name, rows in found.items():
        *figures, verdicts = zip(*rows, strict=True)
        print(
            name, *(span(one, int(k > 1)) for k, one in enumerate(figures)), "/".join(sorted(set(verdicts))), sep=" | "
        )


if __name__ == "__main__":
    main()
