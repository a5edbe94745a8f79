"""How the values of options are read."""

import argparse
import re
import sys
from collections.abc import Callable
from typing import Any

_INPUTS = ("FILE", "F|FILE", "NAME", "STORE")


class Parser(argparse.ArgumentParser):
    """No option is dropped in silence when it is given twice, and -1,-3 is a value."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options, allow_abbrev=False)
        self.register("action", None, _Once)
        self._negative_number_matcher = re.compile(r"-\.?\d")


class _Once(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, value: Any, option: str | None = None) -> None:
        given = vars(namespace).setdefault("given", {})
        if (before := given.setdefault(self.dest, value)) != value:
            if self.metavar in _INPUTS:
                parser.error(f"{option} is given twice, as {before} and {value}, and takes only one")
            print(f"fsqr: warning: {option} is given twice; {value} is used, and not {before}.", file=sys.stderr)
        setattr(namespace, self.dest, value)


def list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def parse(text: str) -> list[Any]:
        return [kind(part.strip()) for part in text.split(",") if part.strip()]

    parse.__name__ = f"comma-separated {kind.__name__}"
    return parse


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def size(text: str) -> str:
    if not re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B?", text, re.IGNORECASE):
        raise argparse.ArgumentTypeError(f"{text!r} is not a size with a unit, such as 500MB or 16GiB")
    return text


def fraction_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
