"""Holds new samples against their parents', their own in the run, and each other."""

import numpy as np
import polars as pl

from canonblup.io.genotypes.published import CALLS, POLYGENIC
from canonblup.solvers.genomic import likeness
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.kernels.compiled import Ints
from canonblup.stages.predict.results import Results
from canonblup.stages.prepare.samples import Samples, percent


def compared_markers(results: Results) -> Ints:
    """The rows of the table of markers on which samples are compared."""
    if not results.facts:
        used = results.markers["used"].arg_true().to_numpy().astype(np.int64)
        frequencies = results.markers["frequency"].fill_null(0.0).to_numpy()
        return likeness.choose_markers(frequencies, np.ones(len(frequencies)), used)[:512]
    words = (of for piece in results.pieces(CALLS, ["markers"]) for of in piece["markers"])
    return np.concatenate([np.empty(0, np.int64), *words])


def _of_run(results: Results, animals: pl.Series) -> tuple[pl.Series, Words]:
    """Those of the animals whose samples the run used, and their panel."""
    samples = results.rows(POLYGENIC, results.places(animals), [":sample"]).to_series()
    typed = (samples >= 0).fill_null(False)
    wanted = samples.filter(typed).to_numpy()
    words = (of for piece in results.pieces(CALLS, ["calls"], 8) for of in piece["calls"])
    return animals.filter(typed), np.column_stack(
        [np.frombuffer(of, "<u4")[wanted] for of in words]
    )


def check_samples(
    results: Results, samples: Samples, panel: Words, markers: Ints, parents: pl.DataFrame
) -> None:
    """`parents` are those of the samples that are kept. The `panel` has all, on these `markers`."""
    kept, drop = (
        np.flatnonzero(samples.kept),
        bool(results.facts and results.facts["drop_conflicts"]),
    )
    samples.counts |= {"duplicates": 0, "conflicts": 0, "parents_checked": 0}
    if not len(markers):
        samples.warn(
            "Too few markers vary to check the samples against each other and the pedigree."
        )
        return
    own = samples.names(kept)
    earlier, of_run = _of_run(results, pl.concat([own, *parents]).drop_nulls().unique().sort())
    names, panel = pl.concat([own, earlier]), np.vstack([panel[kept], of_run])

    def among(animals: pl.Series, known: pl.Series) -> Ints:
        """Each one's first place."""
        first = known.is_first_distinct()
        found = animals.replace_strict(known.filter(first), first.arg_true().cast(int), default=-1)
        return found.to_numpy()

    again = np.flatnonzero((before := among(own, earlier)) >= 0)
    differing = likeness.differing(panel, again, len(own) + before[again])
    other = differing > likeness.OTHER_ANIMAL
    samples.note(
        "mixed_up",
        kept[again[other]],
        "samples with one ID are not one animal: this is used, but agrees with the run's in only "
        + percent(1 - differing[other])
        + " of its calls",
        "are not of the animal that the run's sample of that ID is of. They are used. Check the "
        "IDs with the laboratory",
    )

    first, second, agree = likeness.duplicates(panel)
    new = (first < len(own)) & (names.gather(first) != names.gather(second)).to_numpy()
    listed, twin = np.where(second < len(own), [second, first], [first, second])[:, new]
    samples.note_duplicates(kept[listed], names.gather(twin), agree[new])

    links = np.array([among(of, names) for of in parents])
    roles, offspring = np.nonzero(links >= 0)
    tested = likeness.fit(panel, offspring, links[roles, offspring]) != 0
    samples.counts["parents_checked"] = int(tested.sum())
    if not tested.all():
        samples.warn(
            f"{np.sum(~tested):,} genotyped parent(s) could not be checked, since their "
            "offspring's chip has too few of the markers that the run compared samples on."
        )
    frequencies = results.markers["frequency"].to_numpy()[markers]
    found, role, opposite = likeness.conflicts(panel, links, frequencies)
    samples.note_conflicts(kept[found], role, names.gather(links[role, found]), opposite, drop)
    samples.kept[kept[found]] = not drop
