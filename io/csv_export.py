"""Result tables as CSV."""

from canonblup.io.location import Location


def write_csv(parquet: Location, target: Location) -> None:
    """Streams a table to CSV."""
    import polars as pl
    import pyarrow.parquet as pq

    with parquet.open() as source, target.open("wb") as file:
        reader = pq.ParquetFile(source)
        pl.DataFrame(reader.schema_arrow.empty_table()).write_csv(file)
        for batch in reader.iter_batches(250_000):
            pl.DataFrame(batch).write_csv(file, include_header=False)
