"""Write simulated files to practise on: cohort.bed, new.bed, traits.tsv, covariates.tsv and the score published.txt."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
n, n_new, p = 2000, 500, 600
calls = rng.binomial(2, rng.uniform(0.1, 0.5, p), (n + n_new, p))
people = pd.DataFrame(
    {"FID": [f"family{i // 4}" for i in range(n + n_new)], "IID": [f"person{i}" for i in range(n + n_new)]}
)
sex, age = rng.choice(["F", "M"], n + n_new), rng.integers(40, 70, n + n_new)
noise = (2 + 2 * calls[:, 300]) * rng.normal(size=n + n_new)  # rs300 changes only the spread
height = 160 + 12 * (sex == "M") - 0.1 * age + calls[:, [100, 101, 200]] @ [3, 2, -3] + noise
effects = rng.normal(size=p) * (rng.random(p) < 0.1) / 30
ldl = np.exp(1 + (calls - calls.mean(axis=0)) @ effects + 0.004 * age + 0.2 * rng.normal(size=n + n_new))
ldl[rng.random(n + n_new) < 0.2] = np.nan

people.assign(height=height.round(1), ldl=ldl.round(2)).to_csv("traits.tsv", sep="\t", index=False, na_rep="NA")
people.assign(sex=sex, age=age).to_csv("covariates.tsv", sep="\t", index=False)
published = effects + rng.normal(size=p) / 300  # as from another study
Path("published.txt").write_text("".join(f"rs{j}\tA\t{weight:.4g}\n" for j, weight in enumerate(published)))
for name, rows in ("cohort", slice(0, n)), ("new", slice(n, None)):
    codes = np.array([3, 2, 0], np.uint8)[calls[rows].T].reshape(p, -1, 4)
    Path(f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + (codes @ np.array([1, 4, 16, 64], np.uint8)).tobytes())
    Path(f"{name}.bim").write_text("".join(f"{1 + j // 100} rs{j} 0 {10**5 * (1 + j % 100)} A G\n" for j in range(p)))
    Path(f"{name}.fam").write_text("".join(f"{family} {person} 0 0 0 -9\n" for family, person in people[rows].values))
