"""The contents of model files in formats 1 and 2, as format 3 has them."""

from typing import Any

import numpy as np

from .._values import USUAL_N_ALPHAS
from .levels import level_name
from .paths import Paths, joint_support, unpenalized_effects
from .profile import Profile

_OF_A_DISTRIBUTION = ("coupling", "selected", "calibration", "baseline_effects", "baseline_calibration", "components",
                      "by", "n_folds", "n_calibration")  # fmt: skip


def migrated(content: dict[str, Any]) -> dict[str, Any]:
    if "distribution" in content:
        outer, old = content["distribution"], content["distribution"]["model"]
        own = {name: old[name] for name in _OF_A_DISTRIBUTION} | {"weights_converged": True}
        own["parameters"] = {name: outer[name] for name in ("by", "random_state", "ridge")}
        return {"kind": "distribution", "lent": _lent(outer["estimator"]), "scores": _scores(old), "own": own}
    outer, old = content["estimator"], content["estimator"]["model"]
    paths = {name: old[name] for name in ("taus", "selected", "selection", "tol", "n_passes")} | {"fits": old["paths"]}
    own = {"own_paths": paths, "several": outer["several"], "baseline_effects": old.get("baseline"), "duals": None}
    if interval := content.get("interval"):
        own |= {"calibrated_on": interval.pop("seen", ()), **interval}
    chosen = Paths.from_plain(paths).chosen
    support, weights = joint_support(chosen)
    linear = {"support": support, "weights": weights, "effects": unpenalized_effects(chosen)}
    scores = _scores(old | linear | {"names": [level_name(tau) for tau in old["taus"]]})
    return {
        "kind": "interval" if interval else "levels",
        "lent": _lent(outer["parameters"]),
        "scores": scores,
        "own": own,
    }


def _lent(parameters: dict[str, Any] | None) -> dict[str, Any] | None:
    """They took 50 values of α for the default."""
    return parameters and {
        name: value for name, value in parameters.items() if (name, value) != ("n_alphas", USUAL_N_ALPHAS)
    }


def _scores(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no columns set aside and no sketch, and neither has a profile."""
    same = "names", "support", "weights", "effects", "features", "codings", "response", "n_samples", "dropped"
    return {name: old[name] for name in same} | {
        "owner": "DaskFSQR" if "paths" in old else "CalibratedQuantiles",
        "means": old["means"][old["support"]],
        "shape": (old["n_rows"], len(old["means"])),
        "int8_as": {True: "genotypes", False: "int8", None: None}[old["genotypes"]],
        "ploidy": 2,
        "set_aside": old.get("set_aside", np.empty(0, np.intp)),
        "seen": old.get("seen", ()),
        "profile": Profile.implied(old["weights"], bool(old["genotypes"])),
    }
