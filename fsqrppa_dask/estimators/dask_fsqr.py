"""The estimator of separate or shared levels."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin

from .._types import Floats, PathLike
from .._values import USUAL_N_ALPHAS
from ..data.cohort import Cohort
from ..fitting.trait import Given, sample_weights
from ..methods.levels import LevelsTask, plan_levels
from ..models.applying import apply
from ..models.base import Wanted
from ..models.exporting import export_model
from ..models.files import write_model
from ..models.levels import Levels
from ..models.paths import coefficient_rows
from .base import Estimator


class DaskFSQR(RegressorMixin, Estimator[Levels]):
    """Penalized quantile regression, solved to a certified duality gap on threads or on a Dask cluster.

    Minimises ``mean_w ρ_τ(y − b0 − Cγ − Xβ) + α Σ_j f_j (r |β_j| + (1 − r) β_j² / 2)`` with sample weights
    w, unpenalized covariates C, penalty factors f and ``l1_ratio`` r. Missing values of X get their column's
    training mean. An option that does not apply to the chosen penalty or solver gives a warning.

    Parameters
    ----------
    tau
        A level in (0, 1). With a sequence, fitted attributes gain a leading axis and `predict` a column per level.
    alpha
        None: a grid of `n_alphas` values, then selection. A number (0 allowed): that fit. A sequence: exactly
        that path, then selection.
    n_alphas
        Length of the automatic grid. The path ends early once the score has clearly turned.
    penalty
        "lasso", "elasticnet", "scad", "mcp", "group" (α Σ_g √|g| ‖β_g‖₂) or "sparse-group". SCAD and MCP compare
        |β| with α, and the ridge term is quadratic in β, so these depend on the units of y. With penalty factors, √|g|
        becomes ‖f_g‖₂.
    l1_ratio
        The lasso's share of the elastic net (0 is ridge) or of the sparse-group lasso.
    a
        Concavity of SCAD (default 3.7) or MCP (3).
    lla_steps
        Reweighted lasso fits after the first, for SCAD and MCP.
    penalty_factor
        A weight of at least 0 for each feature, or a Series or dict from feature ID to weight (1 for the others).
        0 leaves a feature unpenalized, and outside any group.
    groups
        A label for each feature, or a Series or dict from feature ID to label. Features without one stand alone.
    relax
        Refit each support without penalty before selection. The gap then covers both fits.
    selection
        "hbic", "validation" or "cv". "auto" follows what is given (`validation`, `folds`, `n_folds`), else HBIC.
    n_folds
        For cross-validation; by default 5.
    solver
        "auto": simplex while the working set is small, else the distributed iteration. "ppa": always the
        iteration. "ppa-plain": the paper's Algorithm 1.
    mu
        The augmentation parameter of "ppa-plain"; by default 1 / (n × the median absolute deviation of y).
    tol
        Bound on the relative duality gap, over all features, at every point of the path.
    max_iter
        Most iterations and simplex pivots for one α. A point of any fold that misses `tol` gives a ConvergenceWarning.
    standardize
        Penalize the coefficients of columns with unit variance: in the training rows, weighted, after imputation and
        with ddof 0. Results are on the original scale either way.
    fit_intercept
        Whether to fit b0.
    n_blocks
        Cut X into this many blocks of columns. By default a store's chunks are the blocks.
    n_threads
        Threads of this process, or of each Dask worker. By default all that it has.
    client
        A `dask.distributed.Client`. None uses the active one, or local threads if there is none. It is not pickled.
    checkpoint
        A folder in which the fit keeps its state. The same call resumes from it, on any number of workers.
    progress
        Show a progress bar. None shows it on long work in a terminal or notebook.
    random_state
        Seeds the draw of validation rows and folds. The solver itself is deterministic.
    shared
        Give all levels one β and one γ, and minimise the mean of their losses (composite quantile regression). Every
        row then informs every level, which predicts better than tails fitted alone. `tol` binds the selected point.

    Attributes
    ----------
    coef_, intercept_, covariate_coef_
        The selected model, on the original scale. `covariate_names_` names the encoded covariates.
    alpha_
        The selected α.
    dual_gap_, converged_
        The relative duality gap, and whether it is at most `tol`. For SCAD and MCP it is that of the last
        weighted lasso, or of an earlier one that missed `tol`.
    dual_coef_
        The feasible θ behind the gap, one per training row: in [τ − 1, τ] times the row's weight over the mean weight.
    n_samples_, dropped_
        Training rows used, and how many rows were left out for each reason.
    n_iter_, n_passes_
        Iterations and pivots along the model's path; and how often all of X was multiplied with θ, for all levels and
        folds together. In `fit_traits`, other traits share those passes.
    set_aside_
        Columns of X that were almost constant in the training rows, and were therefore held at zero.

    Examples
    --------
    >>> model = DaskFSQR([0.1, 0.5, 0.9]).fit("cohort.zarr", validation=0.2)  # doctest: +SKIP
    >>> model.selected_features()  # doctest: +SKIP
    >>> model.predict("new.bed")  # doctest: +SKIP
    """

    def __init__(
        self,
        tau: float | Sequence[float] = 0.5,
        *,
        alpha: float | ArrayLike | None = None,
        n_alphas: int = USUAL_N_ALPHAS,
        penalty: str = "lasso",
        l1_ratio: float = 0.5,
        a: float | None = None,
        lla_steps: int = 1,
        penalty_factor: ArrayLike | None = None,
        groups: Any = None,
        relax: bool = False,
        selection: str = "auto",
        n_folds: int | None = None,
        solver: str = "auto",
        mu: float | None = None,
        tol: float = 1e-4,
        max_iter: int = 100_000,
        standardize: bool = True,
        fit_intercept: bool = True,
        n_blocks: int | None = None,
        n_threads: int | None = None,
        client: Any = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
        random_state: int | np.random.RandomState | None = 0,
        shared: bool = False,
    ) -> None:
        self.tau = tau
        self.alpha = alpha
        self.n_alphas = n_alphas
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.a = a
        self.lla_steps = lla_steps
        self.penalty_factor = penalty_factor
        self.groups = groups
        self.relax = relax
        self.selection = selection
        self.n_folds = n_folds
        self.solver = solver
        self.mu = mu
        self.tol = tol
        self.max_iter = max_iter
        self.standardize = standardize
        self.fit_intercept = fit_intercept
        self.n_blocks = n_blocks
        self.n_threads = n_threads
        self.client = client
        self.checkpoint = checkpoint
        self.progress = progress
        self.random_state = random_state
        self.shared = shared

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        covariates: Any = None,
        sample_weight: Any = None,
        validation: Any = None,
        folds: Any = None,
    ) -> Self:
        """Fit the path, select α and certify the result.

        Parameters
        ----------
        X
            A Zarr path or URL; .bed, .pgen, .bgen, VCF Zarr or .npy files, also as a list or a pattern; or a matrix of
            NumPy, pandas, SciPy, Dask, Arrow, polars or xarray. NaN is missing, and so is −1 among int8 genotypes.
        y
            Values, a Series indexed by sample ID, the name of a column of the store, or None for the store's
            response. Rows where it is NaN are dropped.
        covariates
            Values, a DataFrame, names of columns of the store, or None for the store's own; ``[]`` for none.
            Text and categories become indicators.
        sample_weight
            Relative weights of at least 0. HBIC and the grid count (Σw)² / Σw² rows, so a weight of 2 equals a repeated
            row only at a given `alpha`. A name picks a column.
        validation
            Rows to hold out: a fraction, or a boolean mask. They are not fitted after the selection either.
        folds
            A label for each sample, or the name of a column of the store ("family_id" too). Samples with one label
            stay together in folds and in validation rows. Up to 20 labels are the folds unless `n_folds` is set.
        """
        return self._fit(X, Given(y, covariates, sample_weight, validation, folds))

    def predict(
        self,
        X: Any,
        covariates: Any = None,
        *,
        rearrange: bool = True,
        min_overlap: float = 0.5,
        flip_strand: bool = False,
    ) -> Floats:
        """The fitted quantiles: one value per row, or a column per level. Files are multiplied on the workers.

        Parameters
        ----------
        X
            As for `fit`, or any source that `convert` reads. Where both sides have feature IDs, features are
            matched by ID or position and alleles, swapped alleles are flipped, and absent ones are reported.
        covariates
            As for `fit`; by default the columns of X's store that have the training covariates' names.
        rearrange
            Sort each row's values into the order of the levels, so that quantiles never cross.
        min_overlap
            The least share of the model's features that X must have.
        flip_strand
            Use variants that X has on the other strand. That cannot be seen for A/T and C/G, which stay as they are.
        """
        quantiles = self._fitted().fitted_quantiles(self._scored(X, covariates, min_overlap, flip_strand), rearrange)
        return quantiles if self._model.several else quantiles[:, 0]

    def evaluate(self, X: Any, y: Any = None, *, covariates: Any = None, by: Any = None) -> Any:
        """How well the quantiles hold on people that `fit` did not see, beside a model with the covariates alone.

        Parameters
        ----------
        X, y, covariates
            As for `predict` and `fit`. By default y is the column of X that has the name of the fitted trait.
        by
            Subgroups: names of covariates or of columns of the store, or a label for each sample.

        Returns
        -------
        A Series of `n`, the mean `pinball` loss, the shares `below` the lowest level and `above` the highest, and
        `gain`, the share of the baseline's loss that the model removes. Several levels add the `coverage` and `width`
        of the outer two, and each level's own loss and share below. Each has a standard error (`coverage_se`) and the
        baseline's value (`baseline_coverage`). `r2`, `r2_gain`, `correlation` and `slope` are of the middle level. A
        model of version 0.1.0 holds no baseline, so one is fitted to these rows, which slightly favours it.

        With `by`, a DataFrame with a row for all and one for each subgroup.
        """
        return self._evaluate(self._fitted(), X, y, covariates, by, Wanted())

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, covariates: Any = None) -> float:
        """D²: the share of the best constant's pinball loss that the model removes, averaged over levels."""
        from sklearn.metrics import d2_pinball_score

        cohort, model = self._open(X), self._model
        values, weights = model.scores.response_in(cohort, y), sample_weights(cohort, sample_weight)
        scored = apply(model.scores, cohort, covariates, self._resources(), evaluated=~np.isnan(values))
        known, taus = ~np.isnan(values) & scored.complete, model.levels(Wanted())
        levels = zip(taus, model.quantiles(scored, taus)[known].T, strict=True)
        return float(
            np.mean([d2_pinball_score(values[known], q, sample_weight=weights[known], alpha=tau) for tau, q in levels])
        )

    @property
    def path_(self) -> Any:
        """A Dataset of `objective`, `gap`, `certified`, `stop`, `support_size`, `score` and `n_iter` along `alpha`.

        `stop` is "converged", "max_iter", "rounding" if float64 allows no smaller gap, or "approximate" for a point of
        a shared path that was not selected. One of several levels is ``path_.sel(tau=0.9).dropna("alpha")``.
        """
        return self._fitted().paths.dataset(self._model.several)

    def coef_path(self) -> Any:
        """Coefficients in decreasing α, as a sparse n_alphas × p array; a list of them for several levels."""
        paths = [coefficient_rows(fits, self.n_features_in_) for fits in self._fitted().paths.fits]
        return paths if self._model.several else paths[0]

    def intercept_path(self) -> Any:
        """Intercepts in decreasing α; a list of vectors for several levels."""
        paths = [np.array([fit.intercept for fit in fits]) for fits in self._fitted().paths.fits]
        return paths if self._model.several else paths[0]

    def selected_features(self) -> pd.DataFrame:
        """The features in the model: IDs, positions, alleles, training `mean`, and a coefficient per level."""
        return self._fitted().selected_features()

    def match_features(self, X: Any, *, flip_strand: bool = False) -> pd.DataFrame:
        """`selected_features`, with the `column` of X that `predict` would use (−1: none) and its `status`.

        That is "matched", "flipped", "absent", "ambiguous", "other strand" or "other alleles".
        """
        return self._fitted().match_features(self._open(X, flip_strand))

    def save(self, path: PathLike) -> None:
        """Write a file for `load_model`. It holds no pickle and no individual's data, so no `dual_coef_`."""
        write_model(self._fitted(), path)

    def export(
        self, path: PathLike, format: str = "plink", *, ids: str = "name", genome_build: str = "NR"
    ) -> list[Path]:
        """Write the weights for other programs, and the intercept and covariate effects beside them; return the files.

        Parameters
        ----------
        format
            "plink": one file for ``plink2 --score``, and training frequencies. "pgs": a PGS Catalog scoring file
            for each level.
        ids
            "name", or "position" for chromosome:position and the two alleles in alphabetical order.
        genome_build
            For the header of a PGS Catalog file.
        """
        return export_model(self._fitted(), path, format, ids, genome_build)

    def _lent(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def _plan(self, cohort: Cohort, given: Given) -> LevelsTask:
        return plan_levels(self._lent(), cohort, given)

    def _adopt(self, model: Levels) -> Self:
        def per_level(values: list[Any]) -> Any:
            return np.array(values) if model.several else values[0]

        self._model, scores, paths, chosen = model, model.scores, model.paths, model.paths.chosen
        self.n_features_in_ = scores.n_features
        self.coef_ = per_level(list(coefficient_rows(chosen, self.n_features_in_).toarray()))
        self.intercept_ = per_level([fit.intercept for fit in chosen])
        self.covariate_coef_ = per_level([fit.covariate_coef for fit in chosen])
        self.covariate_names_ = scores.terms
        self.alpha_ = per_level([fit.alpha for fit in chosen])
        self.dual_gap_ = per_level([fit.gap for fit in chosen])
        self.converged_ = per_level([bool(fit.gap <= paths.tol) for fit in chosen])
        self.n_iter_ = per_level([max(sum(fit.n_iter for fit in fits), 1) for fits in paths.fits])
        self.n_samples_, self.dropped_, self.n_passes_ = scores.n_samples, scores.dropped, paths.n_passes
        self.set_aside_ = scores.set_aside
        if model.duals is not None:
            self.dual_coef_ = per_level(model.duals)
        if "feature_id" in scores.features:
            self.feature_names_in_ = scores.features["feature_id"].to_numpy(object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A client is a live connection, so it stays behind."""
        return {**super().__getstate__(), "client": None}

    def __sklearn_clone__(self) -> Self:
        return BaseEstimator.__sklearn_clone__(copy.copy(self)).set_params(client=self.client)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags
