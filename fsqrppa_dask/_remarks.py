"""What is said about each of many traits, told once for all that it applies to."""

import re
from collections.abc import Iterable, Mapping, Sequence

from ._runtime import Remark, warn

_PARTICULARS = re.compile(r"'[^']*'|\"[^\"]*\"|-?\d[\d.,]*(e[-+]?\d+)?")
_MOST_NAMED = 5


def alike(texts: Iterable[tuple[str, str]]) -> dict[str, str]:
    """From pairs of a trait and a text. Texts that differ only in names and numbers become one, under its first."""
    kinds: dict[str, dict[str, str]] = {}
    for trait, text in texts:
        kinds.setdefault(_PARTICULARS.sub("", text), {}).setdefault(trait, text)
    return {next(iter(kind.values())): _for_all(kind) for kind in kinds.values()}


def _for_all(texts: dict[str, str]) -> str:
    (first, text), names = next(iter(texts.items())), ", ".join(map(repr, list(texts)[:_MOST_NAMED]))
    if len(texts) == 1:
        return f"Trait {names}: {text}"
    more = f" and {len(texts) - _MOST_NAMED:,} more" * (len(texts) > _MOST_NAMED)
    example = f", here in the words for {first!r}" * (len(set(texts.values())) > 1)
    return f"{len(texts):,} traits ({names}{more}){example}: {text}"


def warn_once_each(by_trait: Mapping[str, Sequence[Remark]]) -> None:
    categories = {text: category for remarks in by_trait.values() for text, category in remarks}
    for text, whole in alike((trait, text) for trait, own in by_trait.items() for text, _ in own).items():
        warn(whole, categories[text])


def tell_of_traits(said: Mapping[str, Sequence[Remark]], failed: Mapping[str, str], verdict: str) -> None:
    """First those that failed, with the `verdict` and their reason."""
    warn_once_each({name: [(f"{verdict}. {reason}", UserWarning)] for name, reason in failed.items()})
    warn_once_each({name: remarks for name, remarks in said.items() if name not in failed})
