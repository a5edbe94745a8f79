"""Write simulated PLINK files and tables to practise on: cohort.bed, new.bed, traits.tsv, covariates.tsv, genes.tsv."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(0)
n, n_new, p = 2000, 500, 3000
calls = rng.binomial(2, rng.uniform(0.1, 0.5, p), (n + n_new, p))
people = pd.DataFrame(
    {"FID": [f"family{i // 4}" for i in range(n + n_new)], "IID": [f"person{i}" for i in range(n + n_new)]}
)
sex, age = rng.choice(["F", "M"], n + n_new), rng.integers(40, 70, n + n_new)
noise = (2 + 2 * calls[:, 300]) * rng.normal(size=n + n_new)  # rs300 changes only the spread
height = 160 + 12 * (sex == "M") - 0.1 * age + calls[:, [100, 101, 200]] @ [3, 2, -3] + noise

people.assign(height=height.round(1)).to_csv("traits.tsv", sep="\t", index=False)
people.assign(sex=sex, age=age).to_csv("covariates.tsv", sep="\t", index=False)
Path("genes.tsv").write_text("".join(f"rs{j}\tgene{j // 5}\n" for j in range(p)))
for name, rows in ("cohort", slice(0, n)), ("new", slice(n, None)):
    codes = np.array([3, 2, 0], np.uint8)[calls[rows].T].reshape(p, -1, 4)
    Path(f"{name}.bed").write_bytes(b"\x6c\x1b\x01" + (codes @ np.array([1, 4, 16, 64], np.uint8)).tobytes())
    Path(f"{name}.bim").write_text("".join(f"{1 + j // 500} rs{j} 0 {1000 * (1 + j % 500)} A G\n" for j in range(p)))
    Path(f"{name}.fam").write_text("".join(f"{family} {person} 0 0 0 -9\n" for family, person in people[rows].values))
