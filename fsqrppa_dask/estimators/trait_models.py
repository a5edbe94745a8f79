"""The fitted models of many traits."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from .._types import PathLike
from ..data.cohort import examples
from ..models.base import Model
from ..models.files import read_model
from ..models.folder import Folder, Record, summary_table


class TraitModels(Mapping[str, Any]):
    """What `fit_traits` gives: each trait's name, and an ordinary fitted estimator for it.

    Attributes
    ----------
    failed
        For each trait that has no model, the reason.
    """

    def __init__(
        self,
        names: Sequence[str],
        records: dict[str, Record],
        failed: dict[str, str],
        source: dict[str, Model] | Folder,
        adopt: Callable[[Model], Any],
    ) -> None:
        self._names, self._source, self._adopt = list(names), source, adopt
        self._records = {name: records[name] for name in names if name in records}
        self.failed = {name: failed[name] for name in names if name in failed}
        self._estimators: dict[str, Any] = {}

    def summary(self) -> pd.DataFrame:
        """A row for each trait, by its name.

        It has the `status`, the `rows` that were fitted, the `variants` in the model, the left-out `gain`, the
        `warnings`, and the `reason` for a failure. The gain is the share of the pinball loss that the features remove,
        on rows that the fit left out. It is NaN where none were, as under HBIC.
        """
        return summary_table(self._names, self._records, self.failed).set_index("trait")

    def save(self, folder: PathLike) -> None:
        """Write the models and their summary for `load_model`. A folder of other traits' models is added to."""
        target = Folder.for_writing(folder)
        target.enrol(self._names, self.failed)
        for name, record in self._records.items():
            target.add(name, self._model(name), record)
        target.write_index()

    def _model(self, name: str) -> Model:
        return read_model(self._source.file(name)) if isinstance(self._source, Folder) else self._source[name]

    def __getitem__(self, name: str) -> Any:
        if name in self.failed:
            raise KeyError(f"{name!r} has no model. {self.failed[name]}")
        if name not in self._records:
            raise KeyError(f"{name!r} is not among the traits that were fitted ({examples(self)}).")
        if name not in self._estimators:
            self._estimators[name] = self._adopt(self._model(name))
        return self._estimators[name]

    def __contains__(self, name: object) -> bool:
        return name in self._records

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        return f"<TraitModels: {len(self):,} fitted ({examples(self)}), {len(self.failed):,} failed>"
