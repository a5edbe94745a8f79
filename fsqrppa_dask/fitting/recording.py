"""Turn fitted weights into the `Scores` of a model, with what it keeps of its training data."""

import numpy as np

from .._types import Floats, Indices
from ..data.sex import maleness
from ..models.profile import Profile, weightiest
from ..models.scores import Scores
from ..models.seen import RowSketch
from ..models.survey import Apply, nothing_to_survey
from ..solver.scheduling import Steps, ask
from .trait_fit import TraitFit


def record(
    fit: TraitFit, owner: str, names: list[str], support: Indices, weights: Floats, effects: Floats
) -> Steps[tuple[Scores, Floats]]:
    """Also gives the features' part in each score, for all the loaded rows."""
    study, cohort, trait = fit.study, fit.study.cohort, fit.trait
    facts, loaded = (yield from fit.design(0).learn(support)), study.rows.searchsorted(trait.rows)
    watched, train = weightiest(weights, 1 / facts.scale), loaded[trait.splits[0]]
    men = train[maleness(cohort)[study.rows[train]] == 1]
    request = Apply(support, facts.mean, weights, np.empty((len(support), 0)), watched, [train, men])
    survey = (yield from ask(request)) if len(support) else nothing_to_survey(request, len(study.rows))
    of_features = survey.products.T + facts.mean @ weights
    first_score = effects[0, 0] + trait.covariates @ effects[1:, 0] + of_features[loaded, 0]
    scores = Scores(
        owner=owner,
        names=names,
        support=support,
        weights=weights,
        effects=effects,
        means=facts.mean,
        features=cohort.features,
        shape=cohort.matrix.shape,
        int8_as=cohort.matrix.encoding if cohort.matrix.dtype == np.int8 else None,
        ploidy=cohort.ploidy,
        codings=trait.codings,
        response=trait.name,
        n_samples=len(train),
        dropped=trait.dropped,
        set_aside=fit.recipes[0].aside,
        seen=RowSketch.of(cohort, trait.rows, trait.y, first_score),
        profile=Profile.of(cohort, support, watched, survey, train),
    )
    return scores, of_features
