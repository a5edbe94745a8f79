"""From the tests of a block to the columns of a scan, and the form in which a worker hands those over."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ..._types import Floats, Indices, Mask
from ..._values import is_number
from ...data.codes import sample_of
from ...data.cohort import Cohort
from ...data.frequencies import counted_once
from ...solver.standardizing import Rows
from .sums import Seen
from .testing import REASONS, Tests

WORDS = {"flattest_scale": ["", "identity", "sqrt", "log", "rank"], "reason": REASONS}
"""These columns hold the place of a word in its list."""
Columns = dict[str, Floats]


class Counting(NamedTuple):
    """What is said of each feature's alleles, and the least that a variant needs to be kept."""

    names: tuple[str, ...]
    ploidy: int
    least: dict[str, float]

    @staticmethod
    def of(cohort: Cohort, min_mac: Any, min_info: Any) -> "Counting":
        for name, value, most in ("min_mac", min_mac, np.inf), ("min_info", min_info, 1):
            if value is not None and not (is_number(value) and 0 <= value <= most):
                raise ValueError(f"{name} must be a number from 0 {'upwards' if most > 1 else 'to 1'}, not {value!r}.")
        least = {name: float(value) for name, value in (("mac", min_mac), ("info", min_info)) if value is not None}
        encoding, are_variants = cohort.matrix.encoding, "allele" in cohort.features
        if least and not are_variants and not encoding.holds_copies:
            values = sample_of(cohort.matrix)[1]
            if ((values < 0) | (values > 2)).any():
                raise ValueError(
                    f"min_{next(iter(least))} applies to genotypes and dosages, but X has values outside 0 to 2."
                )
        if "info" in least and encoding.holds_calls:
            raise ValueError("min_info applies to dosages, and X has only hard calls. Leave it out.")
        are_copies = bool(are_variants or encoding.holds_copies or least)
        names = (
            ["frequency"] * are_variants + ["mac"] * are_copies + ["info"] * (are_copies and not encoding.holds_calls)
        )
        return Counting(tuple(names), cohort.ploidy, least)


class Reporting(NamedTuple):
    """All that a worker needs, besides the tests, for a trait's columns."""

    taus: Floats
    counting: Counting
    scales: list[str]
    """Those of the rescalings, and then the scan's own."""
    absorbed: float
    is_man: Mask

    def names(self) -> list[str]:
        nothing = Tests._make([*np.zeros((6, 0)), *np.zeros((4, 0, len(self.taus) + 1))])
        return list(self.columns(dict.fromkeys(("n", *self.counting.names), np.zeros(0)), nothing))

    def counts(self, seen: Seen, rows: Rows, chromosome: str) -> tuple[Columns, Mask]:
        """With the variants that are kept. On X a man has one copy, which is coded as two, and on Y only men count."""
        names, ploidy, least = self.counting
        n_rows = rows.n_loaded if rows.places is None else len(rows.places)
        counts, mean, people = {"n": seen.n}, seen.mean, seen.n
        squares, as_calls = seen.variance * n_rows, ploidy * seen.n
        if chromosome in ("X", "Y") and self.is_man.any():
            men_mean, men_variance = seen.block.moments(rows.spread(self.is_man.astype(float)))
            absent = np.diff(np.append(0, np.cumsum(self.is_man[seen.gaps.rows]))[seen.gaps.starts])
            n_men = self.is_man.sum() - absent
            mean, people = counted_once(mean, seen.n, men_mean, n_men, chromosome == "X", chromosome == "Y")
            squares = squares if chromosome == "X" else men_variance * self.is_man.sum()
            as_calls = ploidy * (seen.n + n_men if chromosome == "X" else 2 * n_men)
            counts["frequency"] = mean / ploidy
        counts["mac"] = np.nan_to_num(people * np.minimum(mean, ploidy - mean)).round(3)
        counts["info"] = squares / (as_calls * mean / ploidy * (1 - mean / ploidy))
        kept = np.all([np.ones(len(mean), bool), *(counts[name] >= bound for name, bound in least.items())], axis=0)
        return {name: values for name, values in counts.items() if name in ("n", *names)}, kept

    def columns(self, counts: Columns, tests: Tests) -> Columns:
        def p_values(log_p: Floats, prefix: str, suffix: str) -> Columns:
            p = np.maximum(np.exp(log_p), np.finfo(float).tiny)
            return {f"{prefix}p{suffix}": p, f"{prefix}neg_log10_p{suffix}": np.abs(log_p) / np.log(10)}

        beta, se = _restored(tests, self.absorbed)
        columns = {"n": counts["n"], "mean": tests.weighted_mean}
        if "frequency" in self.counting.names:
            columns["frequency"] = tests.weighted_mean / self.counting.ploidy
        columns |= counts | {"beta": beta[:, -1], "se": se[:, -1]}
        columns |= p_values(tests.log_p_any, "", "") | p_values(tests.log_p[:, -1], "shift_", "")
        columns |= p_values(tests.log_p_differs, "heterogeneity_", "")
        scales = np.array([WORDS["flattest_scale"].index(name) for name in (*self.scales[:-1], "", self.scales[-1])])
        columns["flattest_scale"] = scales[np.nan_to_num(tests.flattest_scale, nan=-2).astype(int)]
        columns["flattest_heterogeneity_p"] = p_values(tests.log_p_flattest, "", "")["p"]
        for k, suffix in enumerate(f"_{tau:.10g}" for tau in self.taus):
            columns |= {f"z{suffix}": tests.z[:, k], **p_values(tests.log_p[:, k], "", suffix)}
            columns |= {f"beta{suffix}": beta[:, k], f"se{suffix}": se[:, k]}
        return columns | {"reason": tests.reason}


def _restored(tests: Tests, absorbed: float) -> tuple[Floats, Floats]:
    """Offsets shift all levels alike, so each level gets back the same part of the common effect."""
    if not absorbed:
        return tests.beta, tests.se
    factor = 1 / (1 - absorbed)
    return tests.beta + (factor - 1) * tests.beta[:, -1:], np.sqrt(
        tests.se**2 + (factor**2 - 1) * tests.se[:, -1:] ** 2
    )


class Form(Protocol):
    """It lines up with the features of a request."""

    def part(self, positions: Indices) -> Self: ...

    def for_block(self, places: Indices) -> Callable[[Columns, Mask], Any]:
        """What hands over one trait's columns, of the features that are kept. `places` are in the whole result."""


class AsNumbers:
    def part(self, positions: Indices) -> Self:
        return self

    def for_block(self, places: Indices) -> Callable[[Columns, Mask], tuple[Indices, Floats]]:
        return lambda columns, kept: (places[kept], np.array(list(columns.values()))[:, kept])
