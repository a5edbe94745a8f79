"""Simulated data: the designs of the paper, and biobank-like genotypes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ._types import Array, Floats, Indices
from .blocks.encodings import CALLS
from .data.cohort import Cohort
from .data.matrix import Matrix


class Simulated(NamedTuple):
    """y = X `location` + (X `spread`) ε with standard normal ε."""

    X: Floats
    y: Floats
    location: Floats
    spread: Floats

    def coef(self, tau: float) -> Floats:
        """The true coefficients of the τ-quantile."""
        return self.location + self.spread * float(ndtri(tau))


def sparse_design(n: int, p: int, seed: int = 0) -> Simulated:
    """The paper's sparse setting: seven effects of ±1, and noise that grows with the first feature."""
    if p <= 1000:
        raise ValueError(f"The sparse design has an effect in column 1000 and another after it, so p={p} is too small.")
    location, spread = np.zeros((2, p))
    location[[5, 19, 49, 99, 499, 999, p - 1]] = 1, -1, 1, -1, 1, -1, 1
    spread[0] = 0.7
    return _draw(n, location, spread, np.random.default_rng(seed))


def dense_design(n: int, p: int, seed: int = 0) -> Simulated:
    """The paper's dense setting: 500 weak effects on the location and 50 on the spread."""
    if p < 550:
        raise ValueError(f"The dense design has 550 effects, so p={p} is too small.")
    rng = np.random.default_rng(seed)
    location, spread = np.zeros((2, p))
    location[:500] = rng.normal(0, np.sqrt(0.3 / 500), 500)
    spread[500:550] = np.abs(rng.normal(0, np.sqrt(0.1 / 50), 50))
    return _draw(n, location, spread, rng)


def _draw(n: int, location: Floats, spread: Floats, rng: np.random.Generator) -> Simulated:
    """Gaussian columns with correlation 0.5^|i − j|; those that scale the noise are made uniform."""
    columns = rng.standard_normal((len(location), n))
    for j in range(1, len(columns)):
        columns[j] = 0.5 * columns[j - 1] + np.sqrt(0.75) * columns[j]
    columns[spread > 0] = ndtr(columns[spread > 0])
    y = location @ columns + spread @ columns * rng.standard_normal(n)
    return Simulated(np.ascontiguousarray(columns.T), y, location, spread)


_LD_BLOCK, _FOUNDERS, _POPULATIONS = 16, 256, 3
_FOUNDER_CORRELATION, _DRIFT, _LEAST_FREQUENCY = 0.9, 0.25, 0.01


class SimulatedGenotypes(Matrix):
    """Genotypes made when they are read, the same however the reads are cut.

    In each block of 16 variants a person has two of 256 founder haplotypes, whose alleles are correlated along
    the block. Minor allele frequencies are log-uniform from 0.01 to 0.5. Three populations favour the founders
    differently, which gives an F_ST of about 0.001.
    """

    encoding, on_disk = CALLS, True

    def __init__(self, n_samples: int, n_variants: int, missing: float, seed: int) -> None:
        self.shape, self._missing, self._seed = (n_samples, n_variants), missing, seed

    def read(self, start: int, stop: int) -> Array:
        blocks = range(start // _LD_BLOCK, -(-stop // _LD_BLOCK))
        calls = np.concatenate([self.ld_block(block, self._missing) for block in blocks])
        return calls[start - blocks[0] * _LD_BLOCK :][: stop - start].T

    def ld_block(self, block: int, missing: float = 0.0) -> Array:
        """Variants × samples."""
        n, rng = self.shape[0], np.random.default_rng([self._seed, block])
        latent = rng.standard_normal((_LD_BLOCK, _FOUNDERS))
        for j in range(1, _LD_BLOCK):
            latent[j] = _FOUNDER_CORRELATION * latent[j - 1] + np.sqrt(1 - _FOUNDER_CORRELATION**2) * latent[j]
        frequency = np.exp(rng.uniform(np.log(_LEAST_FREQUENCY), np.log(0.5), (_LD_BLOCK, 1)))
        carriers = latent.argsort(axis=1).argsort(axis=1) < np.round(frequency * _FOUNDERS)
        founders = (carriers << np.arange(_LD_BLOCK)[:, None]).sum(axis=0).astype(np.uint16)
        shares = np.exp(np.sqrt(_DRIFT) * rng.standard_normal((_POPULATIONS, _FOUNDERS))).cumsum(axis=1)
        urns = np.concatenate([founders[np.searchsorted(s, (np.arange(4096) + 0.5) / 4096 * s[-1])] for s in shares])
        first, second = urns[rng.integers(0, 4096, (2, n), np.uint16) + np.arange(n) % _POPULATIONS * 4096]
        bits = np.arange(_LD_BLOCK, dtype=np.uint16)[:, None]
        calls: Array = ((first >> bits & 1) + (second >> bits & 1)).astype(np.int8)
        calls.ravel()[rng.integers(0, calls.size, rng.binomial(calls.size, -np.log1p(-missing)))] = -1
        return calls


@dataclass(frozen=True)
class Biobank:
    cohort: Cohort
    truth: pd.DataFrame
    """The causal variants, with their effects per allele on the trait's `location` and its noise's `log_spread`."""


def biobank(
    n_samples: int,
    n_variants: int,
    *,
    n_causal: int | None = None,
    heritability: float = 0.5,
    missing: float = 0.01,
    seed: int = 0,
) -> Biobank:
    """Genotypes, sex, age, and a trait whose mean and spread both depend on them.

    By default 1% of the variants are causal. A fifth of those also change the spread of the noise.
    """
    n_causal = max(n_variants // 100, min(n_variants, 5)) if n_causal is None else n_causal
    if (
        min(n_samples - 1, n_variants, n_causal) < 1
        or n_causal > n_variants
        or not 0 <= heritability < 1
        or not 0 <= missing <= 0.5
    ):
        raise ValueError(
            "A simulation needs at least two samples, from one causal variant up to all variants, "
            "a heritability in [0, 1) and a missing rate in [0, 0.5]."
        )
    rng, matrix = np.random.default_rng([seed, 2**32]), SimulatedGenotypes(n_samples, n_variants, missing, seed)
    causal = np.sort(rng.choice(n_variants, n_causal, replace=False))
    effects = rng.standard_normal((2, n_causal))
    effects[1, np.arange(n_causal) % 5 > 0] = 0
    effects *= np.sqrt([[heritability], [0.05]]) / np.linalg.norm(effects, axis=1, keepdims=True)
    (location, log_spread), effects = _genetic_values(matrix, causal, effects)
    male, age = rng.random(n_samples) < 0.5, rng.integers(40, 70, n_samples).astype(float)
    noise = np.sqrt(1 - heritability) * np.exp(log_spread + 0.2 * (male - 0.5)) * rng.standard_normal(n_samples)
    phenotypes = {
        "trait": location + 0.5 * male + 0.02 * (age - 55) + noise,
        "sex": pd.Categorical(np.where(male, "M", "F")),
        "age": age,
    }
    ids = np.array([f"person{i + 1}" for i in range(n_samples)], object)
    cohort = Cohort(
        matrix, pd.DataFrame({"sample_id": ids, "family_id": ids}), _variants(n_variants), pd.DataFrame(phenotypes)
    )
    truth = pd.DataFrame(
        {"feature_id": cohort.features["feature_id"][causal], "location": effects[0], "log_spread": effects[1]}
    )
    return Biobank(replace(cohort, response="trait", covariates=("sex", "age")), truth)


def _genetic_values(matrix: SimulatedGenotypes, causal: Indices, effects: Floats) -> tuple[Floats, Floats]:
    """The sums of `effects` on standardized genotypes, and those effects per allele."""
    values, per_allele = np.zeros((2, matrix.shape[0])), np.zeros_like(effects)
    for k, variant in enumerate(causal):
        calls = matrix.ld_block(variant // _LD_BLOCK)[variant % _LD_BLOCK]
        per_allele[:, k] = effects[:, k] / (calls.std() or np.inf)
        values += per_allele[:, k, None] * (calls - calls.mean())
    return values, per_allele


def _variants(count: int) -> pd.DataFrame:
    index = np.arange(count)
    chromosome = index * 22 // count
    return pd.DataFrame(
        {
            "feature_id": [f"snp{j + 1}" for j in index],
            "chromosome": (chromosome + 1).astype(str).astype(object),
            "position": 6000 * (index - np.searchsorted(chromosome, chromosome) + 1),
            "allele": np.array(["A", "C"], object)[index % 2],
            "other_allele": np.array(["G", "T"], object)[index % 2],
        }
    )
