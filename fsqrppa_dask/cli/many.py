"""What `predict`, `evaluate`, `export`, `features` and `report` do with a folder of models."""

import re
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from .._remarks import warn_once_each
from .._runtime import Remark, collecting, warn
from ..data.cohort import Cohort, examples
from ..engine.base import Resources
from ..models.applying import Application, Scored
from ..models.base import Model, Wanted
from ..models.evaluation import Trial
from ..models.exporting import export_model, export_paths
from ..models.folder import Folder
from ..models.survey import survey
from .outputs import check_outputs
from .summary import show


class Models:
    """Whatever is done `about` one of them is told under its trait's name, and `tell` says each kind of thing once."""

    def __init__(self, path: str) -> None:
        self.folder, self._said = Folder(path), dict[str, list[Remark]]()
        self.by_trait = dict(self.folder.models())
        if not self.by_trait:
            raise ValueError(f"{path} holds no model yet. Its summary.tsv says why.")
        if waiting := [name for name in self.folder.stems if name not in {*self.by_trait, *self.folder.failed}]:
            warn(f"{len(waiting)} traits in {path} have no model yet ({examples(waiting)}). The same fit resumes.")

    @contextmanager
    def about(self, trait: str) -> Iterator[None]:
        with collecting() as remarks:
            try:
                yield
            except ValueError as error:
                raise ValueError(f"Trait {trait!r}: {error}") from error
        self._said.setdefault(trait, []).extend(remarks)

    def tell(self) -> None:
        warn_once_each(self._said)
        self._said.clear()

    def check(self, wanted: Wanted) -> None:
        for trait, model in self.by_trait.items():
            with self.about(trait):
                model.levels(wanted)

    def predictions(self, cohort: Cohort, wanted: Wanted, args: Namespace, resources: Resources) -> pd.DataFrame:
        """Each column's name begins with its trait's."""
        applications, columns = {}, {}
        for trait, model in self.by_trait.items():
            with self.about(trait):
                applications[trait] = Application(model.scores, view(model, cohort, args), None, args.min_overlap)
        for trait, scored in self._scored(cohort, applications, resources):
            with self.about(trait):
                for name, values in self.by_trait[trait].predictions(scored, wanted).items():
                    columns[f"{trait}_{name}"] = values
        return pd.DataFrame(columns)

    def trials(self, cohort: Cohort, wanted: Wanted, args: Namespace, resources: Resources) -> dict[str, Trial]:
        """Of the traits that the cohort has values of."""
        applications, values, trials = {}, {}, {}
        for trait, model in self.by_trait.items():
            with self.about(trait):
                column = column_of(trait, args)
                if fault := cohort.traits.get(column) or _why_no_values(cohort, column):
                    warn(f"Not evaluated. {fault}")
                    continue
                values[trait], applications[trait] = Trial.prepare(
                    model, view(model, cohort, args), column, None, args.censored
                )
        if not applications:
            self.tell()
            raise ValueError(f"The cohort has values of none of the traits ({examples(self.by_trait)}). Give --pheno.")
        for trait, scored in self._scored(cohort, applications, resources):
            with self.about(trait):
                seen_as = applications[trait].cohort
                trials[trait] = Trial.of_scored(self.by_trait[trait], seen_as, None, values[trait], scored, wanted)
        return trials

    def export(self, args: Namespace) -> None:
        out, suffix = Path(args.out).expanduser(), ".weights" if args.format == "plink" else ".txt"
        if out.exists() and not out.is_dir():
            raise FileExistsError(f"{out} is a file. The weights of many traits need a folder.")
        out.mkdir(exist_ok=True)
        paths, count = {trait: out / (self.folder.stems[trait] + suffix) for trait in self.by_trait}, 0
        for trait, model in self.by_trait.items():
            check_outputs(export_paths(model, paths[trait], args.format), args)
        for trait, model in self.by_trait.items():
            with self.about(trait):
                count += len(export_model(model, paths[trait], args.format, args.ids, args.genome_build))
        self.tell()
        written = f"{count:,} files for {len(paths):,} traits in {out}, named as the models are in summary.tsv"
        show({"Written": written, "To score": "fsqr export of one model prints the command for its files"})

    def _scored(
        self, cohort: Cohort, applications: dict[str, Application], resources: Resources
    ) -> Iterator[tuple[str, Scored]]:
        surveys = survey(cohort.matrix, [application.request for application in applications.values()], resources)
        for trait, application in applications.items():
            with self.about(trait):
                scored = application.finish(surveys.pop(0))
            yield trait, scored


def view(model: Model, cohort: Cohort, args: Namespace) -> Cohort:
    return model.scores.on_our_strand(cohort) if args.flip_strand else cohort


def column_of(trait: str, args: Namespace) -> str:
    """A column without a name was called after its file, so that it cannot pass for the trait of a .fam file."""
    found = re.fullmatch(r"(PHENO\d+) of .+", trait)
    return found[1] if found and getattr(args, "pheno", None) else trait


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One below the other, after a column that names the trait."""
    return pd.concat(tables, names=["trait"]).reset_index(0).reset_index(drop=True)


def _why_no_values(cohort: Cohort, name: str) -> str | None:
    if name not in cohort.phenotypes or cohort.phenotypes[name].isna().all():
        return "The cohort has no value of it."
    return "In the cohort it is text." if cohort.phenotypes[name].dtype == "category" else None
