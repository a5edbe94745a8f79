"""The commands that fit: `fit` and `cv`."""

import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from inspect import signature
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ..data.cohort import Cohort
from ..disk.atomic import all_or_none
from ..estimators.base import check_fit, model_of
from ..estimators.calibrated import CalibratedQuantiles
from ..estimators.conformal import ConformalInterval
from ..estimators.cross_validation import CrossValidation
from ..estimators.dask_fsqr import DaskFSQR
from ..estimators.loading import AnyEstimator
from ..estimators.published import read_score
from ..estimators.traits import Campaign
from ..fitting.trait import Given
from ..tables.cells import TableOptions
from ..tables.feature_values import read_factors, read_groups
from ..tables.lists import listed
from .clusters import chosen_cluster
from .common import SOME_FAILED, filtered, pick, progress, unfiltered_cohort, with_ids, write_table
from .many import stacked
from .outputs import check_outputs
from .summary import evaluation_table, if_short, show, traits_facts

NOT_CONVERGED = 3
_HEADLINES = ["coverage", "r2", "correlation", "within_correlation"]


def fit(args: Namespace) -> int:
    check_outputs([] if args.traits else [args.out], args)
    options = TableOptions(**pick(args, TableOptions))
    cohort = training_cohort(args, options)
    estimator = _unfitted(args, cohort, options)
    given = _given(args, cohort, options)
    if args.traits:
        return _fit_traits(args, cohort, Campaign(estimator, cohort, None, Given(**given), args.out, args.borrow))
    if args.borrow:
        raise ValueError("--borrow needs several traits. Name them with --traits.")
    check_fit(estimator, cohort, Given(**given))  # before any job is submitted
    began = time.perf_counter()
    with chosen_cluster(args, cohort), _noting_warnings() as raised:
        estimator.fit(cohort, **given).save(args.out)
    model = model_of(estimator)
    show(model.facts() | {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}, model.fit_table())
    return NOT_CONVERGED if ConvergenceWarning in raised else 0


def cv(args: Namespace) -> int:
    check_outputs([args.out, args.predictions], args)
    options, by, began = TableOptions(**pick(args, TableOptions)), args.by or [], time.perf_counter()
    cohort = training_cohort(args, options)
    calibrated_by = [name for name in by if args.distribution and name != args.folds] or None
    estimator = _unfitted(Namespace(**vars(args) | {"by": calibrated_by}), cohort, options)
    given, seed = Given(**_given(args, cohort, options)), args.random_state or 0
    plan = CrossValidation(estimator, cohort, given, bool(args.traits), args.outer_folds, by, None, args.borrow, seed)
    with chosen_cluster(args, cohort, plan.n_fits), _noting_warnings() as raised:
        accuracy, predictions = plan.run()
    each = {name: own.droplevel(0) for name, own in accuracy.groupby(level=0, sort=False)} if args.traits else {}
    table = stacked({name: evaluation_table(own) for name, own in each.items()}) if each else evaluation_table(accuracy)
    with all_or_none():
        write_table(table, args.out, 6)
        if args.predictions:
            write_table(with_ids(cohort, predictions.reset_index(drop=True)), args.predictions)
    shown = table[(table["subgroup"] == "all") & table["measure"].isin(_HEADLINES)]
    if args.out != "-":
        facts = {"Saved": f"{args.out}, after {time.perf_counter() - began:.1f} s"}
        show(facts, if_short(shown.drop(columns=["subgroup", "baseline_se"]).round(3)))
    return SOME_FAILED if plan.failed else NOT_CONVERGED if ConvergenceWarning in raised else 0


def _given(args: Namespace, cohort: Cohort, options: TableOptions) -> dict[str, Any]:
    held = {"censored": args.censored}
    if not args.distribution:
        held = {"validation": _rows(cohort, args.validation, "validation", options)}
    return {"sample_weight": args.sample_weight, "folds": args.folds, **held}


def _fit_traits(args: Namespace, cohort: Cohort, campaign: Campaign) -> int:
    began, count = time.perf_counter(), len(campaign.waiting)
    with chosen_cluster(args, cohort, count) if count else nullcontext():
        summary = campaign.run().summary()
    facts, table = traits_facts(summary.reset_index())
    saved = f"{args.out}, with summary.tsv; {count:,} traits took {time.perf_counter() - began:.1f} s"
    show(facts | {"Saved": saved}, if_short(table))
    statuses = set(summary["status"])
    return SOME_FAILED if "failed" in statuses else NOT_CONVERGED if "not converged" in statuses else 0


@contextmanager
def _noting_warnings() -> Iterator[set[type]]:
    """Their categories. Each is still shown at once, since a job may be killed before its end."""
    categories, shown = set(), warnings.showwarning

    def note(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        categories.add(category)
        shown(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield categories


def training_cohort(args: Namespace, options: TableOptions) -> Cohort:
    return filtered(unfiltered_cohort(args, options), args, options)


def _unfitted(args: Namespace, cohort: Cohort, options: TableOptions) -> AnyEstimator:
    params = {
        name: value for name in signature(DaskFSQR).parameters if (value := getattr(args, name, None)) is not None
    }
    params |= {name: params[name][0] for name in ("tau", "alpha") if len(params.get(name, ())) == 1}
    if args.groups:
        params |= {"groups": read_groups(args.groups, cohort, options), "penalty": args.penalty or "group"}
    if args.penalty_factor:
        params["penalty_factor"] = read_factors(args.penalty_factor, cohort, options)
    estimator = DaskFSQR(**params, n_threads=args.threads, progress=progress(args))
    if args.distribution:
        return _unfitted_distribution(args, estimator)
    if args.by or args.ridge is not None or args.scale or args.censored or args.score:
        raise ValueError("--by, --scale, --score, --censored, --ridge and --no-ridge apply only with --distribution.")
    if args.coverage is None and args.calibration is not None:
        raise ValueError("--calibration applies only with --coverage.")
    if args.coverage is None:
        return estimator
    if args.tau and len(args.tau) == 1:
        raise ValueError(
            "An interval needs two levels. With --coverage, leave out --tau, or give it the bounds' levels too."
        )
    calibration = 0.2 if args.calibration is None else _rows(cohort, args.calibration, "calibration", options)
    return ConformalInterval(estimator, args.coverage, calibration, random_state=estimator.random_state)


def _unfitted_distribution(args: Namespace, estimator: DaskFSQR) -> CalibratedQuantiles:
    for name in "tau", "coverage", "calibration", "validation":
        if getattr(args, name) is not None:
            raise ValueError(
                f"--{name} does not go with --distribution, which makes its own splits and gives every level. "
                "Ask fsqr predict for levels and intervals."
            )
    return CalibratedQuantiles(
        estimator,
        by=args.by,
        random_state=estimator.random_state,
        ridge=args.ridge,
        scale=args.scale or "auto",
        scores=args.score and [read_score(path) for path in args.score],
    )


def _rows(cohort: Cohort, choice: float | str | None, name: str, options: TableOptions) -> Any:
    """A fraction as it is, and a file of sample IDs as a mask."""
    return listed(cohort, "sample_id", choice, name, options) if isinstance(choice, str) else choice
