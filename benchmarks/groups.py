"""Group lasso paths beside conquer's: same data, same grid, same run."""

import argparse

import numpy as np
from common import Table, deviations, hardware, losses, timed
from rivals import run_peer, shared_data

from fsqrppa_dask import DaskFSQR
from fsqrppa_dask.simulate import dense_design, sparse_design

SIZE, TAU = 10, 0.3
WORKLOADS = {
    "small": ("Sparse 1,000 × 2,000", lambda: sparse_design(1000, 2000), 0.6),
    "small-deep": ("Sparse 1,000 × 2,000", lambda: sparse_design(1000, 2000), 0.25),
    "wide": ("Sparse 2,000 × 50,000", lambda: sparse_design(2000, 50_000), 0.6),
    "tall": ("Sparse 30,000 × 2,000", lambda: sparse_design(30_000, 2000), 0.6),
    "dense": ("Dense 10,000 × 20,000", lambda: dense_design(10_000, 20_000), 0.6),
}


def measure(name, table, args):
    """Groups of ten neighbours; 30 α from α_max down to a fraction of the groups' pivotal level α₀."""
    title, make, floor = WORKLOADS[name]
    X, y, *_ = make()
    groups, scale = np.arange(X.shape[1]) // SIZE, deviations(X)
    model = DaskFSQR(TAU, penalty="group", groups=groups, n_alphas=1, n_threads=2)
    draws = TAU - (np.random.default_rng(0).random((200, len(y))) <= TAU)
    products = ((draws - draws.mean(axis=1, keepdims=True)) @ X / scale).reshape(200, -1, SIZE)
    pivotal = np.quantile(np.linalg.norm(products, axis=2).max(axis=1), 0.9) / (len(y) * np.sqrt(SIZE))
    alphas = np.geomspace(model.fit(X, y).alpha_, floor * pivotal, 30)

    def objectives(intercepts, coefs):
        norms = np.linalg.norm((coefs * scale).reshape(len(alphas), -1, SIZE), axis=2)
        return losses(X, y, TAU, intercepts, coefs) + alphas * np.sqrt(SIZE) * norms.sum(axis=1)

    model.set_params(alpha=alphas, n_alphas=50).fit(X, y)
    seconds, _ = timed(lambda: model.fit(X, y))
    ours = objectives(model.intercept_path(), model.coef_path().toarray())
    with shared_data(X, y, alphas, groups + 1) as folder:
        peer = run_peer("conquer-group", folder, X.shape, TAU, args.limit, args.repeats)
    above = (
        ["–"] * 2
        if peer.coefs is None
        else [f"{f(objectives(peer.coefs[:, 0], peer.coefs[:, 1:]) / ours - 1):.1e}" for f in (np.min, np.max)]
    )
    ratio = f"{'> ' * (peer.status == 'over')}{peer.seconds / seconds:.1f}×"
    table.row(f"{title}, to {floor} α₀", int(model.path_.support_size[-1]) // SIZE, seconds, str(peer), ratio, *above)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--limit", type=float, default=400, help="seconds for a run of conquer")
    parser.add_argument("--repeats", type=int, default=3, help="runs of conquer")
    arguments = parser.parse_args()
    print(hardware())
    results = Table(
        "Workload",
        "Groups at the end",
        "Ours (s)",
        "conquer (s)",
        "conquer / ours",
        "Its objective above ours: least",
        "Most",
    )
    for workload in arguments.only:
        measure(workload, results, arguments)
