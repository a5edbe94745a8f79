"""The page about the scans of many traits."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._remarks import alike
from ...plots.genome import lay_out
from ...plots.style import BLUE, ORANGE, PAGE, SMALL, axes, label, legend, literal
from ...stats.scan.linkage import sites
from ...stats.scan.results import GENOME_WIDE
from ...tables.scan_folder import ScanFolder
from ..summary import hits_table, scans_table
from . import html

_SHARED_WITHIN = 1_000_000
"""Base pairs between leads of one locus."""
_MOST_LOCI, _MOST_LABELS, _INCHES_A_TRAIT = 200, 60, 0.13


def scans_page(folder: ScanFolder) -> str:
    summary, found = folder.summary(), {name: own for name in folder.stems if (own := folder.findings(name))}
    regions = [pd.DataFrame(own.regions).assign(trait=name) for name, own in found.items() if own.regions["p"]]
    regions = [own[own["p"] < GENOME_WIDE] for own in regions if (own["p"] < GENOME_WIDE).any()]
    hits = pd.concat(regions, ignore_index=True) if regions else pd.DataFrame()
    troubles = [
        (f"{len(names):,} of {len(summary):,} traits {what}:", html.some(names))
        for names, what in (
            (list(folder.failed), "could not be scanned"),
            (summary["trait"][summary["status"] == "waiting"].tolist(), "have no scan yet"),
            (
                [name for name, own in found.items() if own.summary["high"]],
                "show inflation, so their p-values may be too small",
            ),
        )
        if names
    ]
    loci = loci_across(hits) if len(hits) else hits
    body = [
        html.verdict([*troubles, _gist(hits, loci, len(found))], bool(troubles)),
        *_about_loci(hits, loci, list(found)),
        html.heading("The scans"),
        html.paragraph(
            "Inflation is the median of the levels' factors. fsqr report of one trait's file gives its details."
        ),
        html.table(scans_table(summary).rename(columns=str.capitalize)),
    ]
    if folder.failed:
        body += [
            html.heading("Traits that were not scanned"),
            *map(html.paragraph, alike(folder.failed.items()).values()),
        ]
    return html.page(f"Quantile association scans of {len(summary):,} traits", body)


def loci_across(hits: pd.DataFrame) -> pd.DataFrame:
    """The best of the leads that lie near each other, with the `traits` that have one there."""
    hits = hits.sort_values("neg_log10_p", ascending=False, ignore_index=True)
    is_placed = (hits.get("position", pd.Series(0, hits.index)) > 0).to_numpy()
    (chromosomes, positions), locus = sites(hits, len(hits)), np.full(len(hits), -1)
    for best in range(len(hits)):
        if locus[best] < 0:
            near = (
                is_placed & (chromosomes == chromosomes[best]) & (np.abs(positions - positions[best]) <= _SHARED_WITHIN)
            )
            is_same = near if is_placed[best] else (hits["feature"] == hits["feature"][best]).to_numpy()
            locus[(locus < 0) & is_same] = best
    traits = hits["trait"].groupby(locus).unique()
    return hits.iloc[traits.index].assign(traits=list(map(list, traits)))


def _gist(hits: pd.DataFrame, loci: pd.DataFrame, n_scanned: int) -> tuple[str, str]:
    if not len(hits):
        return f"None of the {n_scanned:,} traits that were scanned has a hit", "(p < 5e-8)."
    shared, strict = (loci["traits"].map(len) > 1).sum(), (loci["p"] < GENOME_WIDE / n_scanned).sum()
    return (
        f"{hits['trait'].nunique():,} of {n_scanned:,} traits have a hit (p < 5e-8), in {len(loci):,} loci.",
        f"{shared:,} loci have a hit for several traits, and {strict:,} pass 5e-8 divided by the number of traits.",
    )


def _about_loci(hits: pd.DataFrame, loci: pd.DataFrame, traits: list[str]) -> Iterator[str]:
    if not len(hits):
        return
    traits = [name for name in traits if name in set(hits["trait"])]
    size = PAGE[0], 1 + _INCHES_A_TRAIT * min(len(traits), _MOST_LABELS)
    caption = "The best variant of each region, for each trait with a hit. A larger mark has a smaller p."
    yield html.figure(partial(_draw_hits, hits, traits), caption, size=size)
    yield html.heading("Loci across the traits")
    yield html.paragraph(
        f"A locus joins the traits whose best variants lie within {_SHARED_WITHIN // 10**6} Mb of the "
        "best of all. They need not share a cause. The numbers are those of the first trait."
        + f" These are the strongest {_MOST_LOCI}."
        * (len(loci) > _MOST_LOCI)
    )
    shown = loci[:_MOST_LOCI]
    table = hits_table(shown).filter(["feature", "chromosome", "position", "allele", "beta", "p", "heterogeneity_p"])
    yield html.table(
        table.assign(count=shown["traits"].map(len), traits=[html.some(own, 6).rstrip(".") for own in shown["traits"]])
    )


def _draw_hits(hits: pd.DataFrame, traits: list[str], ax: Any) -> None:
    places, _, name = lay_out(axes(ax), hits, len(hits))
    rows, differs = pd.Index(traits).get_indexer(hits["trait"]), hits["heterogeneity_p"].astype(float) < GENOME_WIDE
    sizes = 4 * np.sqrt(hits["neg_log10_p"].clip(upper=100))
    for chosen, colour, marker, meaning in (
        (~differs, BLUE, "o", "A hit"),
        (differs, ORANGE, "D", "It differs between the levels"),
    ):
        if chosen.any():
            ax.scatter(
                places[chosen],
                rows[chosen],
                sizes[chosen],
                colour,
                marker,
                linewidths=0,
                alpha=0.8,
                label=meaning,
                clip_on=False,
            )
    named = range(0, len(traits), -(-len(traits) // _MOST_LABELS))
    ax.set_yticks(named, [literal(traits[row]) for row in named], fontsize=SMALL)
    ax.set_ylim(len(traits) - 0.5, -0.5)
    ax.grid(axis="y", color="#E5E5E5", linewidth=0.4)
    ax.set_axisbelow(True)
    legend(label(ax, name if name == "Chromosome" else "Hit", ""))
