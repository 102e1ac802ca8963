"""Tells from its name that a file in a table's folder is not a part of the table."""

import re
from collections.abc import Collection

MARKER = "marker"  # holds no data, and is not worth a word

_ENDINGS = r"(?:csv|tsv|txt|dat|ped|parquet|pq|arrow|feather|xlsx|gz|bz2|xz|zst|zip)"
_RULES = {
    MARKER: r"_SUCCESS(?:\..*)?|_(?:common_)?metadata|_(?:started|committed)_\d+|.*\.crc"
    r"|\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.(?:git)?keep|\.git(?:ignore|attributes)"
    r"|\.placeholder|.*_\$folder\$|~\$.*|\.~lock\..*#|\..*canonblup-\w+"
    r"|.*\.(?:md5|sha(?:1|256|512))(?:sum)?(?:\.txt)?|(?:md5|sha(?:1|256|512))sums?(?:\.txt)?",
    "unfinished": r".*\.(?:part|partial|filepart|te?mp|crdownload|download|_COPYING_|gstmp"
    r"|in-?progress|incomplete|uploading|pending|!\w+)"
    rf"|.*\.{_ENDINGS}\.(?:(?:te?mp|part)[-_.]?[0-9a-f-]+|(?=\d*[a-f])[0-9a-f]{{8}})"
    rf"|.*\.(?:te?mp|partial)\.{_ENDINGS}",
    "backup": r".*~|#.*#|backups?|.*\.(?:bak|backup|bck|old|orig|save|prev|sw[po])[-_.\d]*"
    rf"|.*\.(?:bak|backup|bck)[-_.\d]*\.{_ENDINGS}"
    r"|.*(?:conflicted copy|\.sync-conflict-).*",
    "hidden": r"[_.][^=]*",
    "notes": r"(?:readme|licen[cs]e|changelog)(?:\.(?:txt|md|rst|pdf|html))?",
}
_PATTERNS = {kind: re.compile(rule, re.IGNORECASE | re.DOTALL) for kind, rule in _RULES.items()}
_COPY = re.compile(
    r"^(?:copy|backup) of |(?: - |[ _-]| \()(?:copy|kopie|copie|copia|backup|bak)"
    r"(?: ?\(?\d+\)?)?\)?(?=\.|$)"
    r"|\.(?:bak|backup|old|orig|save|prev)[-_\d]*(?=\.|$)|~$",
    re.IGNORECASE,
)


def stray_kind(name: str, beside: Collection[str] = ()) -> str | None:
    """`beside` are the other names in its folder. None for a name that data may have."""
    for kind, pattern in _PATTERNS.items():
        if pattern.fullmatch(name):
            return kind
    return "backup" if is_copy(name, beside) else None


def is_copy(name: str, beside: Collection[str]) -> bool:
    """For names that data may have too, as herd.old.csv does beside herd.young.csv."""
    return (original := _COPY.sub("", name)) != name and original in beside


def asks_for_strays(pattern: str) -> bool:
    """Whether a glob, such as _*.csv, spells out what would leave a file out."""
    return bool(stray_kind(pattern) or _COPY.search(pattern))
