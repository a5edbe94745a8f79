"""Say in plain words whether a model is calibrated, for whom, and what it gains."""

import numpy as np
import pandas as pd
from scipy.special import bdtr, bdtrc, ndtr, ndtri

from ..._types import Floats

_ENOUGH = 50
_FALSE_ALARMS = 0.05
_MARGIN = 0.1
"""A tail of 10% may hold 9% to 11%. Without a margin, a large cohort would show every model to be off."""
_REMEDY = " A distribution (--distribution) is calibrated for new individuals who resemble those it was fitted on."
_REMEDY_WITHIN = "A fit with --distribution and --by calibrates within subgroups."

Finding = tuple[str, str]


def _is_off(row: pd.Series, taus: Floats, n_groups: int) -> bool:
    """By exact binomial tests of both tails and their sum against the margin, corrected for how many are made."""
    n, shares = int(row["n"]), [(row["below"], row.get("expected_below", taus[0]))]
    if len(taus) > 1:
        shares += [(row["above"], row.get("expected_above", 1 - taus[-1]))]
        shares += [(row["coverage"], row.get("expected_coverage", taus[-1] - taus[0]))]
    observed, nominal = np.transpose(shares)
    nominal = np.clip(nominal, 1e-4, 1 - 1e-4)  # beyond an atom at a bound, the model expects nobody
    counts, margins = np.rint(observed * n), _MARGIN * np.minimum(nominal, 1 - nominal)
    chances = np.minimum(bdtr(counts, n, nominal - margins), bdtrc(counts - 1, n, nominal + margins))
    return bool(chances.min() < _FALSE_ALARMS / len(shares) / n_groups)


def _held(row: pd.Series, taus: Floats) -> str:
    if len(taus) == 1:
        return f"{row['below']:.1%} of {row['n']:,.0f} lie below the predicted quantile"
    held = f"{row['coverage']:.1%} of {row['n']:,.0f} lie inside, {row['below']:.1%} below and {row['above']:.1%} above"
    if "expected_coverage" not in row:
        return held
    return f"{held} (with its tied values, the model expects {row['expected_coverage']:.1%} inside)"


def judge(results: pd.DataFrame, taus: Floats, trait: str, n_traits: int = 1) -> tuple[list[Finding], bool]:
    """From `evaluate`'s rows for all and for the subgroups. Also whether anything needs attention.

    The chance of a false alarm is shared among the `n_traits` on the page.
    """
    everyone, groups = results.iloc[0], results.iloc[1:]
    what = f"quantile at {taus[0]:g}" if len(taus) == 1 else f"{100 * (taus[-1] - taus[0]):.4g}% interval"
    if off := _is_off(everyone, taus, n_traits):
        gist = f"The {what} is not calibrated for this cohort."
    elif everyone["n"] < _ENOUGH:
        gist = f"These are too few individuals to tell whether the {what} is calibrated."
    else:
        gist = f"The {what} is calibrated, as far as this cohort can show."
    findings = [(gist, f"In the test cohort, {_held(everyone, taus)}.{_REMEDY * off}")]
    wrong = [name for name, row in groups.iterrows() if _is_off(row, taus, n_traits * len(groups))]
    if wrong:
        details = "; ".join(f"for {name}, {_held(groups.loc[name], taus)}" for name in wrong[:4])
        details += "; and others" * (len(wrong) > 4)
        findings.append((f"It is off in {len(wrong)} of {len(groups)} subgroups:", f"{details}. {_REMEDY_WITHIN}"))
    elif len(large := groups.index[groups["n"] >= _ENOUGH]):
        small = f" Another {len(groups) - len(large)} are too small to judge." * (len(large) < len(groups))
        gist = "No subgroup shows it on its own." if off else "No subgroup is clearly off."
        findings.append((gist, f"That covers {', '.join(large[:12])}{', …' * (len(large) > 12)}.{small}"))
    else:
        findings.append(("No subgroup was checked.", "Name columns such as sex or ancestry with --by."))
    is_worse = everyone["gain"] < ndtri(ndtr(-2) / n_traits) * everyone["gain_se"]
    return [*findings, _gain(everyone, trait)], bool(off or wrong or is_worse)


def _gain(row: pd.Series, trait: str) -> Finding:
    gain, error = row["gain"], row["gain_se"]
    if not np.isfinite(gain):
        return "Its gain cannot be measured,", "because some of its bounds are infinite."
    side = "lower" if gain >= 0 else "higher"
    detail = f"The pinball loss of {trait} is {abs(gain):.1%} {side} (standard error {error:.1%})"
    if "width" in row:
        detail += f", and the mean width is {row['width']:.3g} in place of {row['baseline_width']:.3g}"
    how = "better than" if gain > 2 * error else "worse than" if gain < -2 * error else "not clearly better than"
    return f"It is {how} the covariates alone.", f"{detail}."
