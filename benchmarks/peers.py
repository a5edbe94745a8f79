"""Lasso paths beside hqreg, conquer and scikit-learn: same data, same grid, same run."""

import argparse

import numpy as np
from common import Table, alpha_grid, deviations, hardware, losses, mouse_data, timed
from rivals import run_peer, shared_data

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.simulate import dense_design, sparse_design

# name: title, data, tau, number of alphas, floor as a fraction of the pivotal level
WORKLOADS = {
    "small": ("Sparse 1,000 × 2,000", lambda args: sparse_design(1000, 2000, args.seed)[:2], 0.3, 50, 0.6),
    "wide": ("Sparse 2,000 × 50,000", lambda args: sparse_design(2000, 50_000, args.seed)[:2], 0.3, 50, 0.6),
    "tall": ("Sparse 30,000 × 2,000", lambda args: sparse_design(30_000, 2000, args.seed)[:2], 0.3, 50, 0.6),
    "dense": ("Dense 10,000 × 20,000", lambda args: dense_design(10_000, 20_000, args.seed)[:2], 0.1, 30, 0.3),
    "mouse": ("Mouse 1,580 × 12,226", lambda args: mouse_data(args.mouse), 0.9, 30, 0.2),
}


def measure(name, args):
    title, make, tau, count, floor = WORKLOADS[name]
    tau, (X, y) = args.tau or tau, make(args)
    alphas, scale = alpha_grid(X, y, tau, count, floor), deviations(X)

    def fit(**params):
        return DaskFSQR(tau, alpha=alphas, **params).fit(X, y)

    def objectives(intercepts, coefs):
        return losses(X, y, tau, intercepts, coefs) + alphas * (abs(coefs) @ scale)

    reference = fit(tol=1e-6, n_threads=2)  # also warms the compiled code
    best = objectives(reference.intercept_path(), reference.coef_path().toarray())
    more = 5 if name == "small" else 1  # so short a run varies more
    two, model = timed(lambda: fit(n_threads=2), 3 * more)
    one, _ = timed(lambda: fit(n_threads=1), 3 * more)
    excess = {"ours": objectives(model.intercept_path(), model.coef_path().toarray()) / best - 1}
    varying, outcomes = scale > 0, {}  # the peers cannot standardize a constant column
    with shared_data(X if varying.all() else X[:, varying], y, alphas) as folder:
        for peer in args.peers:
            limit, repeats = (args.limit, args.repeats * more) if peer == "hqreg" else (args.others_limit, 1)
            outcomes[peer] = outcome = run_peer(peer, folder, (len(y), varying.sum()), tau, limit, repeats)
            if outcome.coefs is not None:
                coefs = np.zeros((count, len(scale)))
                coefs[:, varying] = outcome.coefs[:, 1:]
                excess[peer] = objectives(outcome.coefs[:, 0], coefs) / best - 1
    return f"{title}, τ {tau}", two, one, outcomes, excess


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mouse", metavar="BED", help="GEMMA's mouse_hs1940.bed; without it that workload is skipped")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--peers", nargs="+", default=["hqreg", "conquer", "scikit-learn"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tau", type=float, help="in place of each workload's own")
    parser.add_argument("--limit", type=float, default=400, help="seconds for a run of hqreg")
    parser.add_argument("--repeats", type=int, default=3, help="runs of hqreg")
    parser.add_argument("--others-limit", type=float, default=60, help="seconds for the one run of each other peer")
    args = parser.parse_args()
    print(hardware())
    times = Table(
        "Workload",
        "Ours, 2 cores (s)",
        "Ours, 1 core (s)",
        *[f"{peer} (s)" for peer in args.peers],
        f"{args.peers[0]} / ours",
    )
    results = []
    for name in (name for name in args.only if name != "mouse" or args.mouse):
        results.append(measure(name, args))
        title, two, one, outcomes, _ = results[-1]
        first = outcomes[args.peers[0]]
        times.row(
            title,
            two,
            one,
            *map(str, outcomes.values()),
            f"{'> ' * (first.status == 'over')}{first.seconds / two:.1f}×",
        )
    quality = Table("Largest relative excess", "Ours", *args.peers, f"Ours minus {args.peers[0]}, worst α")
    for title, _, _, _, excess in results:
        cells = [excess.get(name) for name in ("ours", *args.peers)]
        cells.append(None if cells[1] is None else cells[0] - cells[1])
        quality.row(title, *["–" if cell is None else f"{cell.max():.1e}" for cell in cells])


if __name__ == "__main__":
    main()
