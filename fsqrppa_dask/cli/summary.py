"""What there is to say about a store or a model, as facts and a table."""

from typing import Any

import pandas as pd

from ..data.cohort import Cohort, examples
from ..stats.scan.results import Summary
from .journal import note, printable

_MOST_SHOWN = 40


def store_facts(cohort: Cohort) -> dict[str, str]:
    from dask.utils import format_bytes

    matrix, (n, p) = cohort.matrix, cohort.matrix.shape

    def ids(frame: pd.DataFrame, name: str) -> str:
        return f" ({examples(frame[name], 3)})" if name in frame else ", without IDs"

    return {
        "Store": str(cohort.origin),
        "Samples": f"{n:,}{ids(cohort.samples, 'sample_id')}",
        "Features": f"{p:,}{ids(cohort.features, 'feature_id')}",
        "Values": (
            f"{matrix.encoding.name}, in {len(matrix.pieces(None, 1)):,} blocks; "
            f"{format_bytes(int(p * matrix.column_bytes(n)))} when held in memory"
        ),
        "Response": cohort.response or "none",
        "Covariates": ", ".join(cohort.covariates) or "none",
    }


def column_table(cohort: Cohort) -> pd.DataFrame:
    def describe(column: pd.Series) -> str:
        if column.dtype == "category":
            return f"{len(column.cat.categories)} levels: {examples(column.cat.categories, 3)}"
        return f"{column.min():.6g} to {column.max():.6g}, mean {column.mean():.6g}" if column.notna().any() else ""

    rows = [
        (name, column.notna().sum(), column.isna().sum(), describe(column))
        for name, column in cohort.phenotypes.items()
    ]
    return pd.DataFrame(rows, columns=["column", "known", "missing", "values"])


def show(facts: dict[str, Any], table: pd.DataFrame | None = None) -> None:
    width = max(map(len, facts))
    text = "\n".join(f"{name + ':':<{width + 1}} {value}" for name, value in facts.items())
    if table is not None and len(table):
        text += "\n\n" + table.to_string(index=False)
    print(printable(text))
    note(text)


def count_statuses(summary: pd.DataFrame) -> dict[str, str]:
    return {"Traits": ", ".join(f"{count:,} {status}" for status, count in summary["status"].value_counts().items())}


def if_short(table: pd.DataFrame) -> pd.DataFrame | None:
    return table if len(table) <= _MOST_SHOWN else None


def scans_table(summary: pd.DataFrame) -> pd.DataFrame:
    table = summary.drop(columns="reason").assign(inflation=summary["inflation"].map("{:.2f}".format, "ignore"))
    return table.astype(object).where(table.notna(), "")


def traits_facts(summary: pd.DataFrame) -> tuple[dict[str, str], pd.DataFrame]:
    table = summary[["trait", "status", "rows", "variants"]].assign(
        gain=summary["gain"].map("{:.1%}".format, "ignore"), warnings=summary["warnings"].map(bool).map({True: "yes"})
    )
    return count_statuses(summary), table.astype(object).where(table.notna(), "")


def evaluation_table(results: pd.DataFrame) -> pd.DataFrame:
    """What `evaluate` gives, with a row for each subgroup and measure."""
    measures = [name for name in results if f"{name}_se" in results and not name.startswith("baseline_")]
    measures += [name for name in results if name.startswith("expected_")]
    rows = [
        (
            subgroup,
            int(row["n"]),
            name,
            *(row.get(key) for key in (name, f"{name}_se", f"baseline_{name}", f"baseline_{name}_se")),
        )
        for subgroup, row in results.iterrows()
        for name in measures
    ]
    return pd.DataFrame(rows, columns=["subgroup", "n", "measure", "value", "se", "baseline", "baseline_se"])


def scan_facts(summary: Summary, done: dict[Any, Any]) -> dict[str, str]:
    counts = {"": 0} | summary.counts
    differ = "" if summary.n_differing is None else f", {summary.n_differing:,} for one that differs between levels"
    return {
        "Response": done.get("response") or "y",
        "Samples": f"{done['n_samples']:,}",
        **_what_was_done(done),
        "Features": ", ".join(f"{count:,} {reason or 'tested'}" for reason, count in counts.items()),
        "Inflation": ", ".join(f"{factor:.2f} at {tau:g}" for tau, factor in summary.inflation.items()),
        "Below 5e-8": f"{summary.n_significant:,} for any effect{differ}",
    }


def _what_was_done(notes: dict[Any, Any]) -> dict[str, str]:
    """As far as that is known."""
    facts, n_censored = {}, notes.get("n_censored")
    if "covariates" in notes:
        facts["Covariates"] = (", ".join(notes["covariates"]) or "none") + "; with sampling weights" * bool(
            notes.get("weighted")
        )
    if notes.get("condition"):
        facts["Given"] = ", ".join(map(str, notes["condition"]))
    if "scale" in notes:
        facts["Scale"] = notes["scale"] + (f", with {n_censored:,} censored values" if n_censored else "")
    if "loco" in notes:
        facts["Relatives"] = "allowed for with --loco" if notes["loco"] else "not allowed for"
    return facts


def hits_table(hits: pd.DataFrame) -> pd.DataFrame:
    shown = hits[[name for name in ("feature", "chromosome", "position", "start", "end", "allele") if name in hits]]
    if "position" in shown:
        shown = shown.assign(position=[f"{at:.0f}" if at > 0 else "unknown" for at in shown["position"]])
    formats = {"beta": "{:.3g}", "se": "{:.2g}", "p": "{:.1e}", "heterogeneity_p": "{:.1e}"}
    shown = shown.assign(**{name: hits[name].map(form.format) for name, form in formats.items() if hits[name].count()})
    if "flattest_scale" in hits and (hits["flattest_scale"] != "").any():
        pairs = zip(hits["flattest_heterogeneity_p"], hits["flattest_scale"], strict=True)
        shown["on the flattest scale"] = [f"{p:.1e} ({scale})" if scale else "" for p, scale in pairs]
    return shown
