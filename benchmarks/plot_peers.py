"""Draw the times that `peers.py --json FILE` wrote: python benchmarks/plot_peers.py FILE PICTURE"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt

COLOURS = {"fsqrppa-dask": "#0072B2", "hqreg": "#D55E00", "conquer": "#999999", "scikit-learn": "#CCCCCC"}

results = json.loads(Path(sys.argv[1]).read_text())
figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
for row, outcomes in enumerate(results.values()):
    for i, (name, (status, seconds)) in enumerate(outcomes.items()):
        if status in ("ok", "over"):
            height = 0.8 / len(outcomes)
            place, over = row - 0.4 + height * (i + 0.5), status == "over"
            bar = ax.barh(
                place, seconds, 0.9 * height, color=COLOURS[name], alpha=0.5 if over else 1, label=name * (row == 0)
            )
            ax.bar_label(
                bar, [f"stopped at {seconds:g} s" if over else f"{seconds:.2g} s"], padding=3, fontsize="small"
            )
ax.set_yticks(range(len(results)), list(results))
ax.set(xscale="log", xlim=(0.01, 4000), xlabel="seconds for a lasso path (log scale)")
ax.invert_yaxis()
ax.spines[["top", "right"]].set_visible(False)
ax.legend(loc="upper right", frameon=False)
figure.savefig(sys.argv[2], dpi=110)
