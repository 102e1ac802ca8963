"""The table that gives the animal of each of a laboratory's samples."""

from dataclasses import dataclass

import polars as pl

from canonblup.io.errors import InputError, listed
from canonblup.io.model.schema import Table
from canonblup.io.sources.partition import Partition
from canonblup.io.tables.reader import Wanted, read_batches


@dataclass(frozen=True)
class SampleIds:
    name: str
    table: pl.DataFrame  # `sample` and `animal`
    warnings: list[str]

    @classmethod
    def read(cls, partitions: list[Partition]) -> "SampleIds":
        frames, warnings = [], []
        for partition in partitions:
            for batch in read_batches(partition, Table(), Wanted(ids=("sample", "animal"))):
                frame = pl.DataFrame(batch.ids | {"row": batch.rows})
                frames.append(frame.with_columns(file=pl.lit(partition.name)))
                warnings += batch.notes.warnings
        table = pl.concat(frames).drop_nulls()
        table = table.unique(["sample", "animal"], keep="first", maintain_order=True)
        if len(twice := table.filter(pl.col("sample").is_duplicated())):
            one, other = (
                twice.filter(pl.col("sample") == twice["sample"][0]).head(2).rows(named=True)
            )
            raise InputError(
                f"{other['file']}, row {other['row']}: the sample {one['sample']!r} is of "
                f"{other['animal']!r}, but in row {one['row']} of {one['file']} it is of "
                f"{one['animal']!r}. Keep one animal for each sample."
            )
        return cls(partitions[0].name, table.select("sample", "animal"), warnings)

    def animals(self, samples: pl.DataFrame) -> tuple[pl.Series, list[str]]:
        """For samples with a `label` and a `file`. One without a row keeps its label, as is right
        for a file that has the pedigree's IDs. Also returns warnings."""
        found = samples.select("label", "file").join(
            self.table, left_on="label", right_on="sample", how="left", maintain_order="left"
        )
        unlisted, warnings = pl.col("animal").is_null(), []
        if found["animal"].null_count() == found.height:
            warnings.append(
                f"{self.name} has none of the samples, such as "
                f"{listed(found['label'].head(3).to_list())}, so their own IDs are used."
            )
        elif len(odd := found.filter(unlisted & ~unlisted.all().over("file"))):
            warnings.append(
                f"{odd['file'][0]}: {odd.height:,} sample(s), such as "
                f"{listed(odd['label'].head(3).to_list())}, have no animal in {self.name}, so "
                "their own IDs are used. Add their rows."
            )
        return found["animal"].fill_null(found["label"]), warnings
