"""`make test` runs some cases of each kind, and `make slow` runs them all."""

import os

import pytest

EVERY_CASE = bool(os.environ.get("EVERY_CASE"))
slow = pytest.mark.slow


def cases(names, values, quick, **options):
    """As `parametrize`. Only the cases at the places `quick` are part of `make test`."""
    several = not isinstance(names, str)
    values = [
        value if k in quick else pytest.param(*(value if several else [value]), marks=slow)
        for k, value in enumerate(values)
    ]
    return pytest.mark.parametrize(names, values, **options)


def examples(count):
    """How many Hypothesis is to draw."""
    return count if EVERY_CASE else max(count // 6, 4)
