"""Copies the marker file with the IDs of the converted pedigree, and its map and frequencies."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from canonblup.io.blupf90.columns import Rows, read_rows
from canonblup.io.blupf90.genomic_options import FROM_FILE, GenomicOptions
from canonblup.io.blupf90.parameters import Parameters
from canonblup.io.blupf90.pedigree import Pedigree
from canonblup.io.blupf90.sections import Section
from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import MISSING, Batch, Block
from canonblup.io.genotypes.blupf90 import read_blupf90
from canonblup.io.location import Location

# By key of [genotypes]. No file of the user's own is likely to have such a name.
FILES = {
    "path": "imported_genotypes.txt",
    "map": "imported_map.txt",
    "frequencies": "imported_frequencies.parquet",
}
_BLOCK_CALLS = 1 << 24

Naming = Callable[[Rows, int], pl.Series]  # the IDs of the animals in a column


class Genotypes:
    def __init__(self, parameters: Parameters, place: Section) -> None:
        self._place, self._given, self._notes = place, parameters.genomic_options, parameters.notes
        genetic = parameters.genetic
        if not genetic or genetic.of_sires:
            raise place.fault("genotypes need an animal effect. Add one, or remove this.")
        self._options = GenomicOptions(self._given, self._notes)
        self._cross_reference: Location | None = None
        if parameters.renumbered:
            if len(words := place.words()) not in (1, 2):
                raise place.fault("name the marker file, and perhaps its XrefID file.")
            self._file = place.path(words[0])
            self._cross_reference = place.path(words[1] if words[1:] else f"{words[0]}_XrefID")
        else:
            self._file = place.path()
        maps = [self._given[name] for name in ("map_file", "chrinfo") if name in self._given]
        self._map = maps[0].path() if maps else None
        self.keys: dict[str, Any] = {"path": FILES["path"]} | self._options.keys
        self.keys |= {"map": FILES["map"]} if maps else {}
        self._frequencies: Location | None = None
        if self._options.origin == FROM_FILE:
            named = self._given.get("freqfile")
            self._frequencies = named.path() if named else self._given["whichfreq"].path("freqdata")
            self.keys["frequencies"] = FILES["frequencies"]

    @property
    def names(self) -> list[str]:
        """Of the files that `write` leaves."""
        return [name for key, name in FILES.items() if self.keys.get(key) == name]

    def write(self, draft: Location, naming: Naming) -> pl.Series:
        """Returns the genotyped animals."""
        animals = self._copy(draft / FILES["path"], naming)
        markers = self._inspect(draft / FILES["path"])
        if self._map:
            self._map.copy(draft / FILES["map"])
        if self._frequencies:
            table = markers.to_frame().with_columns(
                frequency=_by_place(self._frequencies, len(markers))
            )
            table.write_parquet((draft / FILES["frequencies"]).url)
        return animals

    def _copy(self, target: Location, naming: Naming) -> pl.Series:
        listed, pieces, count, line = None, [], 0, 0
        if self._cross_reference:
            listed = pl.concat(
                pl.DataFrame({"ours": naming(rows, 1), "theirs": rows.text(2)})
                for rows in read_rows(self._cross_reference)
            )
        stale = "Let renumf90 write it again, for this marker file."
        with target.open("wb") as file:
            for rows in read_rows(self._file):
                rows.refuse(
                    rows.widths != 2,
                    1,
                    "and one digit for each marker must follow, with nothing between. Correct it.",
                )
                if listed is None:
                    ids = naming(rows, 1)
                else:
                    ids, theirs = listed.slice(count, len(rows))
                    differs = rows.text(1).ne_missing(
                        theirs.extend_constant(None, len(rows) - len(ids))
                    )
                    rows.refuse(differs, 1, f"but not so in {self._cross_reference}. {stale}")
                # Blank lines stay, so that a line has the same number as in the user's file.
                blanks = pl.Series([""]).new_from_index(0, len(rows))
                blanks = blanks.str.pad_end(pl.Series(np.diff(rows.lines, prepend=line) - 1), "\n")
                calls = rows.text(2)
                if "missingaipl" in self._given:  # 3 and 4 are calls with one allele unknown
                    calls = calls.str.replace_all("[34]", "5")
                lines = blanks + ids + " " + calls
                lines.to_frame().write_csv(file, include_header=False, quote_style="never")
                pieces.append(ids)
                count, line = count + len(rows), int(rows.lines[-1])
        if listed is not None and count < listed.height:
            raise InputError(
                f"{self._cross_reference} lists {listed.height:,} animals, and {self._file.name} "
                f"has {count:,}. {stale}"
            )
        return pl.concat(pieces)

    def _inspect(self, copy: Location) -> pl.Series:
        """Reads the calls as a run will. Returns the markers' names."""
        seen = []  # the first marker of each block, and its markers x whether each call occurs

        def take(block: Block) -> None:
            calls = [block.calls >> 2 * k & 3 for k in range(4)]
            occurs = np.array([[(of == call).any(axis=1) for of in calls] for call in range(4)])
            seen.append((block.first_marker, occurs.T.reshape(-1, 4)))

        batch = Batch(str(self._file), copy, (self._map,) if self._map else ())
        markers = read_blupf90(batch, take, _BLOCK_CALLS).markers["marker"]
        occurs = np.zeros((len(markers) + 3, 4), np.bool_)
        for first, found in seen:
            occurs[first : first + len(found)] |= found
        occurs = occurs[: len(markers)]
        constant = ~occurs[:, 1] & ~(occurs[:, 0] & occurs[:, 2])
        self._options.require_fit(bool(occurs[:, MISSING].any()), int(constant.sum()))
        return markers

    def fit_pedigree(self, pedigree: Pedigree) -> None:
        """Says where our H is not BLUPF90's."""
        if pedigree.groups:
            raise self._place.fault(
                "with genotypes, BLUPF90 has unknown parent groups in inv(A) alone, and here they "
                "are in A22 too. Remove the groups. Or, to accept the difference, import the whole "
                "pedigree without the genotypes, and add [genotypes] to the model."
            )
        if not pedigree.inbreeding:
            self._notes.append(
                "BLUPF90 would leave inbreeding out of inv(A) here, but genotypes need it, so it "
                "is on. If any animal is inbred, the results differ from BLUPF90's."
            )


def _by_place(file: Location, markers: int) -> pl.Series:
    """A FreqFile has each marker's place in the marker file, and its frequency."""
    frequencies = np.full(markers, np.nan)
    for rows in read_rows(file):
        places, values = rows.integers(1), rows.numbers(2)
        beyond = (places < 1) | (places > markers)
        rows.refuse(beyond, 1, f"but the markers are numbered 1 to {markers}. Correct it.")
        again = (
            ~np.isnan(frequencies[places - 1]) | ~pl.Series(places).is_first_distinct().to_numpy()
        )
        rows.refuse(again, 1, "a marker that has a row already. Keep one.")
        rows.refuse((values < 0) | (values > 1), 2, "which is no frequency. Give one from 0 to 1.")
        frequencies[places - 1] = values
    if len(lacking := np.flatnonzero(np.isnan(frequencies))):
        raise InputError(
            f"{file}: {len(lacking):,} marker(s) have no row, such as number {lacking[0] + 1}. "
            "Add their frequencies."
        )
    return pl.Series(frequencies)


def genotypes_of(parameters: Parameters) -> Genotypes | None:
    options, genetic = parameters.genomic_options, parameters.genetic
    place = options.get("snp_file")
    if not parameters.renumbered:
        option, place = place, genetic.keywords.get("SNP_FILE") if genetic else None
        if option and not (place and option.words() == place.words()):
            raise option.fault("in an instruction file, name the genotypes by SNP_FILE instead.")
    if place:
        return Genotypes(parameters, place)
    parameters.notes += [
        f"{option.keyword} is left out, since there are no genotypes."
        for option in options.values()
    ]
    return None
