"""A table of traits, each of which is checked by itself."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from .._runtime import Remark, collecting
from ..data.aligning import as_covariates
from ..data.cohort import Cohort
from ..data.traits import as_traits, censoring_by_trait, check_trait
from .trait import Given

T = TypeVar("T")


class TraitTable:
    """No pattern in `Y` picks a column that `given` or `also` name for another use."""

    def __init__(self, cohort: Cohort, Y: Any, given: Given, also: Sequence[Any] = ()) -> None:
        spoken_for = [name for name in (*also, *given[2:]) if isinstance(name, str)]
        self.columns = as_traits(cohort, Y, [*as_covariates(cohort, given.covariates), *spoken_for])
        self._cohort, self._given, self.names = cohort, given, list(self.columns)
        self._censored = censoring_by_trait(cohort, given.censored, self.names)
        self.failed: dict[str, str] = {}
        self.said: dict[str, list[Remark]] = {}

    def planned(self, plan: Callable[[Given], T]) -> Iterator[tuple[str, T]]:
        """The others land in `failed`. If all sound traits fail alike, the fault is in the other arguments."""
        errors, n_planned = dict[str, ValueError](), 0
        for name, column in self.columns.items():
            try:
                check_trait(self._cohort, column)
            except ValueError as error:
                self.failed[name] = str(error)
                continue
            try:
                with collecting() as self.said[name]:
                    planned = plan(self._of(name))
            except ValueError as error:
                self.failed[name] = str(error)
                errors.setdefault(str(error), error)
                continue
            n_planned += 1
            yield name, planned
        if not n_planned and len(errors) == 1:
            raise errors.popitem()[1]

    def again(self, name: str, plan: Callable[[Given], T]) -> T:
        """In silence. The arrays of a plan are long, so few are kept."""
        with collecting():
            return plan(self._of(name))

    def _of(self, name: str) -> Given:
        column, censored = self.columns[name], self._given.censored
        assert not isinstance(column, str)
        return self._given._replace(
            y=column.rename(name), censored=censored if self._censored is None else self._censored.get(name)
        )
