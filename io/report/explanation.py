"""The text of `explain`: for each animal, the parts of its values and the data behind them."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from canonblup.io.report.wording import fixed, number

PARTS = ("parents", "own", "progeny", "genomic", "base")

_WIDTH = 100
_SOURCES = {
    "parents": "its parents",
    "own": "its own records or proofs",
    "progeny": "its progeny",
    "genomic": "the genotypes",
    "base": "a change of the base",
}
_EVIDENCE = {
    "records": "records",
    "deviation": "deviation",
    "offspring": "offspring",
    "contemporary_groups": "groups",
    "edc": "EDC",
    "dyd": "DYD",
    "deregressed": "deregressed",
    "weight": "weight",
}
_MEANINGS = {
    "deviation": "deviation: its own records, less all other effects",
    "contemporary_groups": "groups: the contemporary groups of its recorded offspring",
    "edc": "EDC: effective daughter contribution",
    "dyd": "DYD: daughter yield deviation",
    "weight": "weight: the deregressed proof's, in records",
}
_COUNTS = ("records", "offspring", "contemporary_groups")
_DECIMALS = dict.fromkeys(_COUNTS, 0) | {"reliability": 2, "scaled": 1, "edc": 1, "weight": 1}
_NOTICED = 0.005  # genetic SD
_MOST_SENTENCES = 4

Animal = dict[str, dict[str, dict[str, float | None]]]  # by trait, figure, and now/before/change


def explanation_text(
    figures: pl.DataFrame, summary: Mapping[str, Any], compared: bool, note: str
) -> str:
    """`compared` says whether there is a run before."""
    deviations = {name: of["genetic_sd"] for name, of in summary.get("indexes", {}).items()}
    deviations |= summary["genetic_sd"]
    animals: dict[str, Animal] = {}
    for row in figures.to_dicts():
        traits = animals.setdefault(row.pop("animal"), {})
        traits.setdefault(row.pop("trait"), {})[row.pop("figure")] = row
    paragraphs, shown = [], set[str]()
    for name, animal in animals.items():
        values = ["value", *_in_use(animal, PARTS[:3], True), *_in_use(animal, PARTS[3:])]
        values += _in_use(animal, ("reliability", "scaled"), True)
        evidence = _in_use(animal, list(_EVIDENCE))
        heading = [f"Animal {name}", *(_changes(animal, deviations) if compared else ())]
        paragraphs += ["\n".join(heading), _table(animal, values, deviations)]
        paragraphs.append(_table(animal, evidence, deviations))
        shown |= {*values, *evidence}
    legend = [f"value = {' + '.join(part for part in PARTS if part in shown)}"]
    legend += [meaning for figure, meaning in _MEANINGS.items() if figure in shown]
    unbased = [_EVIDENCE[of] for of in ("deviation", "dyd", "deregressed") if of in shown]
    if unbased and "base" in shown:
        note = f"Add base to {', '.join(unbased)} to compare with value. {note}"
    paragraphs.append(textwrap.fill(f"{'; '.join(legend)}. {note}".strip(), _WIDTH))
    return "\n\n".join(filter(None, paragraphs))


def _in_use(animal: Animal, figures: Sequence[str], even_zero: bool = False) -> list[str]:
    def counts(value: float | None) -> bool:
        return value is not None and (even_zero or value != 0)

    return [
        figure
        for figure in figures
        if any(counts(v) for of in animal.values() for v in of.get(figure, {}).values())
    ]


def _changes(animal: Animal, deviations: Mapping[str, float]) -> list[str]:
    """Sentences on those values that moved most."""
    changes = {name: of["value"]["change"] for name, of in animal.items()}
    if all(change is None for change in changes.values()):
        return ["The run before had no such values of this animal."]
    sizes = {
        name: abs(of) / deviations[name] for name, of in changes.items() if of and deviations[name]
    }
    moved = sorted((n for n in sizes if sizes[n] >= _NOTICED), key=lambda name: -sizes[name])
    sentences = []
    for name in (name for name in animal if name in moved[:_MOST_SENTENCES]):
        change = changes[name] or 0.0
        sentence = f"{name} {'rose' if change > 0 else 'fell'} by "
        sentence += f"{number(abs(change), deviations[name])}, or {sizes[name]:.2f} genetic SD"
        if cause := _cause(animal[name], change):
            sentence += f", chiefly through {_SOURCES[cause]}"
        sentences.append(f"{sentence}.")
    return sentences or [f"No value has changed by {_NOTICED} genetic SD or more."]


def _cause(figures: Mapping[str, Mapping[str, float | None]], change: float) -> str | None:
    """New data give their part more weight, and the others less. If the parts then move against
    each other, the cause is the one that grew, whichever way the value went."""
    parts = {
        part: (now, before)
        for part in PARTS
        if (now := figures.get(part, {}).get("now")) is not None
        and (before := figures[part]["before"]) is not None
    }
    scores = {part: (now - before) / change for part, (now, before) in parts.items()}
    if min((scores[part] for part in parts if part != "base"), default=0) < -0.5:
        scores = {part: abs(of[0]) - abs(of[1]) for part, of in parts.items() if part != "base"}
    return max(scores, key=scores.__getitem__, default=None)


def _table(animal: Animal, figures: Sequence[str], deviations: Mapping[str, float]) -> str:
    """A trait has a row for now, and with a run before two more."""
    rows = []
    for name, of in animal.items():
        if not _in_use({name: of}, figures, "value" in figures):
            continue
        for when in ("now", "before", "change"):
            found = [of.get(figure, {}).get(when) for figure in figures]
            if when == "now" or any(value is not None for value in found):
                cells = [
                    _cell(figure, value, deviations[name], when == "change")
                    for figure, value in zip(figures, found, strict=True)
                ]
                rows.append([name * (when == "now"), when, *cells])
    if not rows:
        return ""
    rows = [["", "", *(_EVIDENCE.get(figure, figure) for figure in figures)], *rows]
    if all(row[1] in ("", "now") for row in rows):
        rows = [[name, *cells] for name, _, *cells in rows]
    words = len(rows[0]) - len(figures)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = [str.ljust] * words + [str.rjust] * len(figures)
    return "\n".join(
        "  ".join(
            align(cell, width) for align, cell, width in zip(aligned, row, widths, strict=True)
        )
        for row in rows
    )


def _cell(figure: str, value: float | None, deviation: float, is_change: bool) -> str:
    if value is None:
        return "-"
    if figure in _DECIMALS:
        return fixed(value, _DECIMALS[figure], "+" * is_change)
    return number(value, deviation, "+")
