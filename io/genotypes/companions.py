"""Sorts the files that a path stands for into genotype files and their companions."""

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch
from canonblup.io.genotypes.formats import Format, format_of, stem_and_ending
from canonblup.io.genotypes.table import has_header
from canonblup.io.location import Location
from canonblup.io.sources.partition import Partition
from canonblup.io.storage_errors import storage_errors

_NEEDED = {"bed": (".bim", ".fam"), "ped": (".map",), "tped": (".tfam",)}
_MAIN = {".bim": ".bed", ".fam": ".bed", ".map": ".ped", ".tfam": ".tped"}
_UNREAD = (".log", ".nosex", ".hh", ".tbi", ".csi", "_xrefid")


def find_batches(partitions: list[Partition], marker_map: Location | None) -> list[Batch]:
    """`marker_map` goes with each file that does not name its markers. No calls are read."""
    batches, others = [], []
    for partition in partitions:
        if partition.location is None or partition.member:
            location = partition.location or Location(partition.name)
            batches.append(Batch(partition.name, location, (), partition))
            continue
        if partition.location == marker_map:
            continue
        stem, ending = stem_and_ending(partition.location)
        if ending in _MAIN or ending in _UNREAD:
            others.append((partition.name, stem, ending))
        elif (form := format_of(partition.location, partition.name)) != "map":
            batches.append(_batch(partition.name, partition.location, form, marker_map))
    stems = {stem_and_ending(batch.location)[0] for batch in batches}
    stems |= {batch.location.url for batch in batches}  # as in calls.vcf.gz.tbi
    read = {stem_and_ending(at) for batch in batches for at in batch.companions}
    for name, stem, ending in others:
        if not ((stem, ending) in read if ending in _MAIN else stem in stems):
            main = f"a {_MAIN[ending]} file" if ending in _MAIN else "a genotype file"
            raise InputError(
                f"{name}: the file goes with {main} of the same name, and 'path' takes in none. "
                "Name that file, or leave this one out."
            )
    if not batches:
        raise InputError(
            f"{partitions[0].name}: 'path' names only the map. Name the marker file there."
        )
    return batches


def find_maps(partitions: list[Partition], batches: list[Batch]) -> list[Partition]:
    """Those that lie among the genotypes, as a laboratory's SNP_Map.txt does."""
    taken = {file for batch in batches for file in (batch.location, *batch.companions)}
    others = (p for p in partitions if p.location and p.location not in taken)
    return [p for p in others if p.location and stem_and_ending(p.location)[1] not in _UNREAD]


def _batch(name: str, location: Location, form: Format, marker_map: Location | None) -> Batch:
    if marker_map and (form == "blupf90" or (form == "table" and not has_header(location, name))):
        if not _exists(marker_map):
            raise InputError(f"{marker_map}: the map of {name} is not found. Correct the path.")
        return Batch(name, location, (marker_map,))
    return Batch(name, location, tuple(_beside(name, location, e) for e in _NEEDED.get(form, ())))


def _beside(name: str, location: Location, ending: str) -> Location:
    stem = stem_and_ending(location)[0]
    candidates = [Location(stem + end) for end in (ending, f"{ending}.gz", ending.upper())]
    if found := next(filter(_exists, candidates), None):
        return found
    raise InputError(
        f"{name}: a {_MAIN[ending]} file is read with its {ending}, and there is no "
        f"{candidates[0].name!r} beside it. Put it there, or leave this file out of 'path'."
    )


def _exists(location: Location) -> bool:
    with storage_errors(location):
        return location.exists()
