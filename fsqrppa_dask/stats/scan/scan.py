"""The options of a scan, checked once for all its traits."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import active_client, warn
from ..._values import check_taus
from ...data.codes import review_calls
from ...data.cohort import Cohort, examples
from ...engine.base import Resources
from ...fitting.trait import Given
from .linkage import columns_named
from .relatives import Relatives
from .scanner import UNPLACED, Scanner, Subject, Tested

DECILES = tuple(step / 10 for step in range(1, 10))


class Options(NamedTuple):
    """`quantile_scan` describes each."""

    tau: Any = DECILES
    scale: str = "identity"
    condition: Any = None
    min_mac: float | None = None
    min_info: float | None = None
    loco: Any = False
    random_state: Any = 0


class Scan:
    def __init__(self, cohort: Cohort, options: Options, resources: Resources) -> None:
        self.options, self.resources, self.taus = options, resources, check_taus(options.tau)
        self.tested = Tested(cohort, options.min_mac, options.min_info)
        self._given, self._ids = columns_named(cohort, options.condition)
        self.relatives = Relatives(options.loco, cohort, cohort, options.random_state)
        review_calls(cohort)

    def use_active_client(self) -> None:
        """Unless one was given."""
        self.resources = self.resources._replace(client=self.resources.client or active_client())

    def subject(self, given: Given) -> Subject:
        """It is checked, and has any offsets that were saved. Of X only the conditions are read."""
        cohort = self.tested.cohort
        scanner = Scanner(cohort, given, self.taus, self.options.scale)
        conditions = scanner.values_of(cohort, self._given)
        if len(constant := self._ids[~conditions.any(axis=0)]):
            warn(
                f"condition names {examples(constant)}, which do not vary among the samples tested, and change nothing."
            )
        self.relatives.look_up(scanner)
        return Subject(scanner, self.tested, conditions)

    def done(self, subject: Subject) -> dict[str, Any]:
        """The `attrs` of its table."""
        trait = subject.scanner.trait
        return {
            "response": trait.name,
            "n_samples": len(trait.rows),
            "n_censored": 0 if trait.censored is None else int(np.count_nonzero(trait.censored)),
            "covariates": [coding.name for coding in trait.codings],
            "weighted": bool(np.ptp(trait.weights)),
            "scale": self.options.scale,
            "condition": self._ids.tolist(),
            "loco": self.relatives.note,
            "has_chromosomes": self.tested.chromosomes.names != [UNPLACED],
            **{f"min_{name}": bound for name, bound in self.tested.counting.least.items()},
        }
