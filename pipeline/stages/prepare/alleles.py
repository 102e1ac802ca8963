"""Matches the markers of different chips by name and allele."""

from typing import NamedTuple

import numpy as np
import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.genotypes.faults import PLINK
from canonblup.solvers.kernels.compiled import Flags, Ints
from canonblup.stages.ingest.problems import problems

_COUNTED, _OTHER = pl.col("counted"), pl.col("other")
_FIRST, _SECOND = pl.col("counted_known"), pl.col("other_known")
_BOTH_ALLELES = f"Name both alleles in a .raw file, with {PLINK} --recode A include-alt."
_CODINGS = {"A/B": "AB", "1/2": "12", "A/C/G/T": "ACGT", "1/2/3/4": "1234"}


class Match(NamedTuple):
    """Of a batch's markers with the known ones."""

    number: Ints  # -1 where it is not known, or its alleles are others
    turned: Flags  # it counts the other allele
    unmatched: pl.DataFrame  # `marker`, and what to say of its alleles as `reason`
    known: pl.DataFrame  # with the alleles that only this batch has shown
    guessed: pl.Series  # the turned markers of which each side names one allele only


def with_known_names(known: pl.DataFrame, markers: pl.DataFrame) -> pl.DataFrame:
    """Programs rewrite the case and the signs in a marker's name, and the reader adds the alleles
    to a name that two markers share. Such a name becomes the known one, if only one fits."""
    name = pl.col("marker")
    spelling = name.str.to_uppercase().str.replace_all(r"[\W_]", "_").str.replace(r"^X(\d)", "$1")
    site = name.str.strip_suffix(pl.format(":{}:{}", _OTHER, _COUNTED))
    with_alleles = pl.concat_str(
        site,
        pl.min_horizontal(_COUNTED, _OTHER),
        pl.max_horizontal(_COUNTED, _OTHER),
        separator=" ",
    )
    for key in (spelling, with_alleles):
        ours, theirs = (
            of.join(other, "marker", "anti").select(name, key=key).filter(pl.col("key").is_unique())
            for of, other in ((markers, known), (known, markers))
        )
        if len(pairs := ours.join(theirs, "key")):
            markers = markers.with_columns(name.replace(pairs["marker"], pairs["marker_right"]))
    return markers


def codings(markers: pl.DataFrame) -> list[pl.DataFrame]:
    """The table once for each way in which it names the alleles."""
    further = [name.removeprefix("counted") for name in markers.columns if "counted " in name]
    plain = markers.select(name for name in markers.columns if " " not in name)
    return [
        plain.with_columns(counted=markers[f"counted{of}"], other=markers[f"other{of}"])
        for of in ("", *further)
    ]


def closest_coding(known: pl.DataFrame, choices: list[pl.DataFrame]) -> tuple[float, pl.DataFrame]:
    """The first of those with the fewest other alleles than the known ones, after the share of its
    markers that fit. The share is rough, so that a few faults do not decide."""
    if len(choices) == 1:
        return 1.0, choices[0]

    def fit(markers: pl.DataFrame) -> float:
        found = match(known, markers)
        unmatched = found.unmatched.height
        return round(1 - unmatched / max(int(np.sum(found.number >= 0)) + unmatched, 1), 2)

    return max(((fit(of), of) for of in choices), key=lambda pair: pair[0])


def renamed_warning(name: str, known: pl.DataFrame, markers: pl.DataFrame) -> list[str]:
    """Of markers that are not matched, though the other side has one in the same place."""
    ours, theirs = (
        of.join(other, "marker", "anti", maintain_order="left").select(
            "marker", "chromosome", "position"
        )
        for of, other in ((markers, known), (known, markers))
    )
    pairs = ours.join(theirs, ["chromosome", "position"], maintain_order="left")
    if pairs.is_empty():
        return []
    return [
        f"{name}: {pairs['marker'].n_unique():,} marker(s) have the position of a known one but "
        f"another name, such as {pairs['marker'][0]!r} and {pairs['marker_right'][0]!r}, and are "
        "not matched. If they are the same markers, give them the same names."
    ]


def match(known: pl.DataFrame, markers: pl.DataFrame, calls: bool = True) -> Match:
    """Both have `marker`, `counted` and `other`, and a null is an allele that was not seen. Strands
    are never guessed. Without `calls`, as in a table of frequencies, to name no allele is to mean
    the known one."""
    alleles = known.select("marker", counted_known="counted", other_known="other").with_row_index(
        "number"
    )
    both = markers.join(alleles, on="marker", how="left", maintain_order="left")
    if calls:  # the reader has said why such a marker has none
        both = both.with_columns(pl.when(pl.col("unusable").is_null()).then("number"))

    def fits(first: pl.Expr, second: pl.Expr) -> pl.Expr:
        """Whether these may be the known counted and other alleles."""
        clashes = [first != _FIRST, second != _SECOND, first == _SECOND, second == _FIRST]
        return ~pl.any_horizontal(clash.fill_null(False) for clash in clashes)

    def shown(*columns: pl.Expr) -> pl.Expr:
        return pl.concat_str([column.fill_null("?") for column in columns], separator="/")

    straight = fits(_COUNTED, _OTHER)
    nameless = uncalled = pl.lit(False)
    if calls:
        # PLINK counts no allele where a batch has only one, and so does not say which that is.
        unnamed = pl.coalesce(_COUNTED, _OTHER).is_null()
        nameless = unnamed & pl.coalesce(_FIRST, _SECOND).is_not_null()
        uncalled = nameless & (pl.col("calls") == 0)
    sound = (straight | fits(_OTHER, _COUNTED)) & ~nameless & pl.col("number").is_not_null()
    both = both.with_columns(turned=~straight, sound=sound)
    guessed = both.filter(
        "sound", "turned", pl.coalesce(_OTHER, _SECOND).is_null(), _COUNTED != _FIRST
    )
    unmatched = both.filter(~pl.col("sound"), ~uncalled, pl.col("number").is_not_null()).select(
        "marker", reason=pl.format("{} against {}", shown(_COUNTED, _OTHER), shown(_FIRST, _SECOND))
    )
    seen = both.filter("sound").select(
        "marker",
        first=pl.when("turned").then(_OTHER).otherwise(_COUNTED),
        second=pl.when("turned").then(_COUNTED).otherwise(_OTHER),
    )
    known = known.join(seen, on="marker", how="left", maintain_order="left")
    known = known.with_columns(
        _COUNTED.fill_null(pl.col("first")), _OTHER.fill_null(pl.col("second"))
    )
    number = both.select(pl.when("sound").then(pl.col("number").cast(pl.Int32)).fill_null(-1))
    turned = np.array(both["turned"])
    known = known.drop("first", "second")
    return Match(np.array(number.to_series()), turned, unmatched, known, guessed["marker"])


def guess_warning(name: str, found: Match) -> list[str]:
    if found.guessed.is_empty():
        return []
    return [
        f"{name}: counts another allele at {len(found.guessed):,} marker(s), such as "
        f"{listed(found.guessed.head(5).to_list())}, so their calls are turned. That is wrong if "
        f"it has another strand or coding, which the files do not show. {_BOTH_ALLELES}"
    ]


def unmatched_warning(name: str, found: Match) -> list[str]:
    if found.unmatched.is_empty():
        return []
    return [
        f"{name}: the alleles of {found.unmatched.height:,} marker(s) are not those known so far, "
        f"so their calls in it are taken as missing: {_examples(found)}. {_remedy(found)}"
    ]


def _examples(found: Match) -> str:
    return "; ".join(f"{marker!r} has {why}" for marker, why in found.unmatched.head(5).iter_rows())


def _remedy(found: Match) -> str:
    hint = f" {_BOTH_ALLELES}" if found.unmatched["reason"].str.starts_with("?/?").any() else ""
    return f"Export all batches in one coding and on one strand.{hint}"


def unmatched_problems(name: str, found: Match) -> pl.DataFrame:
    """Of markers, and so without a row or an animal."""
    reason = pl.format("alleles cannot be matched: marker {} has {}", "marker", "reason")
    reasons = found.unmatched.select(reason).to_series()
    nothing = reasons.clear(len(reasons))
    return problems(name, nothing, nothing, reasons)


def has_alleles(table: pl.DataFrame) -> bool:
    return table["counted"].count() + table["other"].count() > 0


def require_one_coding(name: str, markers: pl.DataFrame, found: Match, others: str) -> None:
    """The few alleles that do match then agree by chance."""
    lost, matched = found.unmatched.height, int(np.count_nonzero(found.number >= 0))
    if 2 * lost <= matched:
        return
    ours, theirs = _coding(markers), _coding(found.known)
    cause = f"It has the coding {ours}, and {others} have {theirs}. " * (ours != theirs)
    raise InputError(
        f"{name}: the alleles of {lost:,} of its {lost + matched:,} known markers are not those of "
        f"{others}: {_examples(found)}. {cause}{_remedy(found)}"
    )


def _coding(markers: pl.DataFrame) -> str:
    alleles = pl.concat([markers["counted"], markers["other"]]).drop_nulls()
    fitting = (
        name for name, of in _CODINGS.items() if alleles.is_in([*of]).sum() > 0.9 * len(alleles)
    )
    return next(fitting, "of its own")


def require_comparable(
    name: str, known: pl.DataFrame, markers: pl.DataFrame, numbered: bool, others: str
) -> None:
    """Files that name no alleles can only be trusted to count the same ones as each other."""
    if (named := has_alleles(markers)) != has_alleles(known):
        contrast = f"its alleles, and {others} do not" if named else f"no alleles, and {others} do"
        raise InputError(
            f"{name}: names {contrast}, so they cannot be matched. Give all in formats that name "
            "alleles, or all in those that do not: BLUPF90's, and tables of 0, 1 and 2."
        )
    if numbered and markers.height != known.height:
        raise InputError(
            f"{name}: has {markers.height:,} markers without names, and {others} have "
            f"{known.height:,}. Give each chip in a format that names its markers."
        )
    if not markers["marker"].is_in(known["marker"].implode()).any():
        ours, theirs = (listed(table["marker"].head(3).to_list()) for table in (markers, known))
        remedy = "Give its map." if numbered else "Give them the same names."
        raise InputError(
            f"{name}: none of its markers, such as {ours}, is among those of {others}, such as "
            f"{theirs}. {remedy}"
        )
