"""Spots labels and values that are taken as they stand, but were probably meant otherwise."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from canonblup.io.tables.dates import as_days
from canonblup.io.tables.labels import SCIENTIFIC
from canonblup.solvers.kernels.compiled import Floats
from canonblup.stages.ingest.codebook import JOINT, as_shown, combined

_GROUP = r"(?i)^(?:-\d+|(?:upg|group|phantom|unknown)[-_ ]?\w*\d)$"
_NO_VALUE = r"(?i)^(?:#?n/?a|nan|null|none|nil|unk|unknown|missing|[-?_*.]+|-9+|-1|#[a-z/0]+[!?])$"
_LOOKS = "characters that look alike"
_WAYS = ("case", "spaces", "leading zeros", _LOOKS)
# Cyrillic and Greek letters, dashes and quotes, and the plain signs that they pass for.
_ALIKE = {
    "\u0410\u0412\u0421\u0415\u041d\u0406\u0408\u041a": "ABCEHIJK",
    "\u041c\u041e\u0420\u0405\u0422\u0425\u0423": "MOPSTXY",
    "\u0430\u0441\u0435\u0456\u0458\u043e\u0440\u0455\u0445\u0443": "aceijopsxy",
    "\u0391\u0392\u0395\u0397\u0399\u039a\u039c\u039d": "ABEHIKMN",
    "\u039f\u03a1\u03a4\u03a7\u03a5\u0396\u03bf\u03bd": "OPTXYZov",
    "\u2010\u2012\u2013\u2014\u2015\u2212\u2044\u2215": "------//",
    "\u2018\u2019\u02bc\u2032\u201c\u201d": "''''\"\"",
}
_PLAIN = {odd: plain for pair in _ALIKE.items() for odd, plain in zip(*pair, strict=True)}


def _key(text: pl.Series, ignoring: tuple[str, ...] = _WAYS) -> pl.Series:
    if _LOOKS in ignoring and text.str.contains(r"[^\x00-\x7f]").any():
        text = text.str.normalize("NFKC").str.replace_many(_PLAIN)
        text = text.str.replace_all(r"[\p{Cf}\p{Variation_Selector}]", "")
        text = text.str.replace_all(r"\p{Z}", " ")
    if "case" in ignoring:
        text = text.str.to_lowercase()
    if "spaces" in ignoring:
        text = text.str.replace_all(r"[ \t]", "")
    if "leading zeros" in ignoring:
        text = text.str.strip_chars_start("0")
        if text.str.contains(":0", literal=True).any():  # within a combined level
            text = text.str.replace_all(r":0+", ":")
    return text


def _difference(one: str, other: str) -> str:
    pair = pl.Series([one, other])
    needed = [
        way for way in _WAYS if _key(pair, tuple(w for w in _WAYS if w != way)).n_unique() == 2
    ]
    return " and ".join(needed)


def why_unmatched(strays: pl.Series, known: Iterable[pl.Series]) -> str:
    """Sentences on the IDs in `strays` that just miss one in `known`; empty if none does."""
    wanted, odd = pl.DataFrame({"stray": strays, "key": _key(strays)}), _scientific(strays)
    pairs = [wanted.clear().with_columns(known="key")]
    joined, with_family = strays.filter(strays.str.contains("._.")).head(100), None
    tails = joined.str.replace(r"^[^_]+_", "")
    twice = joined.str.slice(0, joined.str.len_chars() // 2)  # PLINK's --double-id
    tails = twice.zip_with(joined == twice + "_" + twice, tails)
    for piece in known:
        twins = pl.DataFrame({"known": piece, "key": _key(piece)})
        if len(joined):
            with_family = with_family or next(
                iter(joined.filter(tails.is_in(piece.implode()))), None
            )
        pairs.append(wanted.join(twins, "key", maintain_order="left"))
        odd = odd or _scientific(piece)
    near, causes = pl.concat(pairs).unique("stray", keep="first", maintain_order=True), []
    examples: dict[str, str] = {}
    for stray, _, twin in near.head(50).iter_rows():
        examples.setdefault(_difference(stray, twin), f"{stray!r} and {twin!r}")
    if examples:
        ways = ", or by ".join(f"{way} ({pair})" for way, pair in examples.items())
        causes.append(f"{near.height:,} of them differ from an ID in the pedigree only by {ways}.")
    if with_family:
        causes.append(
            f"IDs such as {with_family!r} are known ones with a family's name before them, as "
            "PLINK writes them in a VCF. Export it with --recode vcf-iid, or in PLINK 2 with "
            "--export vcf id-paste=iid."
        )
    if odd:
        causes.append(
            f"IDs such as {odd!r} are in scientific notation: a spreadsheet has taken them "
            "for numbers, and may have lost digits. Export the column again as text."
        )
    return " ".join(causes)


def _scientific(labels: pl.Series) -> str | None:
    return next(iter(labels.filter(labels.str.contains(SCIENTIFIC)).head(1)), None)


def like_groups(labels: pl.Series) -> pl.Series:
    return labels.filter(labels.str.contains(_GROUP))


def like_no_value(labels: pl.Series) -> pl.Series:
    return labels.filter(labels.str.contains(_NO_VALUE))


def doubts_about_levels(name: str, coded: pl.Series) -> list[str]:
    """Warnings on the levels of the effect `name`, given as its codebook has them."""
    labels, doubts = as_shown(coded), []
    key = _key(labels)
    if (twins := key.is_duplicated()).any():
        one, other = labels.filter(key == key.filter(twins)[0]).head(2)
        way = _difference(one, other) or "where a colon stands"
        pair = f"{one!a} and {other!a}" if _LOOKS in way else f"{one!r} and {other!r}"
        doubts.append(
            f"Levels of {name!r} such as {pair} differ only by {way}, and are fitted apart. "
            "If they are one level, write them alike."
        )
    decimals = labels.filter(labels.str.contains(r"^-?\d{1,6}[.,]\d{1,9}$"))
    numbers = decimals.str.replace(",", ".").cast(pl.Float64, strict=False)
    if (twins := numbers.is_duplicated() & numbers.is_not_null()).any():
        one, other = decimals.filter(numbers == numbers.filter(twins)[0]).head(2)
        doubts.append(
            f"Levels of {name!r} such as {one!r} and {other!r} are one number, but are fitted "
            "apart. If they are one level, write them alike."
        )
    if len(odd := like_no_value(labels)):
        doubts.append(
            f"{odd[0]!r} is fitted as a level of {name!r}. If it means a missing value, list it "
            "under 'missing' in [records]."
        )
    styles = (r"\b\d{4}-\d\d-\d\d\b", r"\b\d\d?\.\d\d?\.\d{4}\b", r"\b\d+/\d\d?/\d+\b")
    dates = [found[0] for s in styles if len(found := labels.filter(labels.str.contains(s)))]
    if days := _one_day(coded):
        doubts.append(
            f"Levels of {name!r} such as {days[0]!r} and {days[1]!r} may be one day in several "
            "styles, and are fitted apart. If they are one level, write all dates alike."
        )
    elif len({*dates}) > 1:
        doubts.append(
            f"The levels of {name!r} hold dates in several styles, such as {dates[0]!r} and "
            f"{dates[-1]!r}. One day in two styles is two levels: write all dates alike."
        )
    return doubts


def _one_day(labels: pl.Series) -> list[str]:
    """Two levels that differ only in how a date is spelt, whichever of day and month is first."""
    if labels.is_empty():
        return []
    columns = labels.str.split_exact(JOINT, labels[0].count(JOINT)).struct.unnest()
    distinct = [column.unique() for column in columns]
    for day_first in (True, False):
        days = [as_days(values, day_first) for values in distinct]
        if all(d is None or d.n_unique() == len(d) for d in days):
            continue
        key = combined(
            [
                column if spelt is None else column.replace_strict(values, spelt)
                for column, values, spelt in zip(columns, distinct, days, strict=True)
            ]
        )
        if (twins := key.is_duplicated()).any():
            return as_shown(labels.filter(key == key.filter(twins)[0]).head(2)).to_list()
    return []


def missing_codes(values: Floats, covariate: bool) -> list[float]:
    """Zero, -999 and the like, where they stand apart from the other values. Many a covariate is
    rightly 0 in many records, as a share of a breed or of heterosis is."""
    known = values[~np.isnan(values)]
    if len(known) < 4:
        return []
    codes = []
    for code in {float(known.min()), float(known.max())}:
        if re.fullmatch(r"-1|-9|-?99+(\.9+)?", f"{code:.10g}") and len(
            rest := known[known != code]
        ):
            gap = np.abs(rest - code).min()
            if len(rest) > 2 and gap > max(2 * rest.std(), 1):
                codes.append(code)
    known = known[~np.isin(known, codes)] if codes else known
    zeros = int(np.count_nonzero(known == 0))
    if zeros and len(rest := known[known != 0]) > 2 and (spread := rest.std()):
        sizes = np.abs(rest)
        least = sizes.min()
        # Counts and scores have 1 as the neighbour of 0.
        apart = abs(rest.mean()) > 3 * spread and least > spread / 2
        near = int(np.count_nonzero(sizes <= max(spread / 4, least)))
        frequent = zeros >= max(5, 2 * near)
        if covariate:
            is_share = sizes.max() <= 1 or sizes.max() == 100
            apart, frequent = apart and not is_share and 10 * zeros < len(known), False
        if least != 1 and (apart or frequent):
            codes.append(0.0)
    return codes
