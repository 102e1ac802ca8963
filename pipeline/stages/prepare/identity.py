"""Whether each sample is of the animal that it names: its other samples, twins, and relatives."""

import numpy as np
import polars as pl

from canonblup.io.errors import listed
from canonblup.solvers.genomic import likeness
from canonblup.solvers.genomic.agreement import agreement
from canonblup.solvers.genomic.products import Words
from canonblup.solvers.genomic.sex_linked import sex_linked
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.stages.prepare.samples import Samples

# Of G on A22. Breeds that the pedigree lacks lower the correlation, and inbreeding the slope.
_LEAST_SLOPE, _LEAST_CORRELATION = 0.5, 0.3


class Identity:
    """`panel` has all samples, and `frequencies` its markers. The samples' animals are rows of the
    `pedigree`."""

    def __init__(
        self, samples: Samples, panel: Words, frequencies: Floats, pedigree: Pedigree
    ) -> None:
        self._samples, self._panel, self._frequencies = samples, panel, frequencies
        self._pedigree, self._rows = pedigree, samples.animals

    def _parents(self, kept: Flags) -> Ints:
        """2 x samples: the sample of each one's sire and dam among the `kept`, or -1."""
        sample = np.full(len(self._pedigree) + 1, -1)  # the last is for an unknown parent
        sample[self._rows[kept]] = np.flatnonzero(kept)
        parents: Ints = sample[[self._pedigree.sire[self._rows], self._pedigree.dam[self._rows]]]
        return parents

    def _conflicts(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The parents of the kept samples, and what `likeness.conflicts` finds among them."""
        parents = np.where(self._samples.kept, self._parents(self._samples.kept), -1)
        return parents, *likeness.conflicts(self._panel, parents, self._frequencies)

    def hide_sex_linked(self) -> int:
        """Takes them out of the panel, and returns their number."""
        parents, found, role, shares = self._conflicts()
        if not len(found):
            return 0
        pairs = (of[np.argsort(shares, kind="stable")] for of in (found, parents[role, found]))
        linked = sex_linked(self._panel, self._frequencies, *pairs)
        likeness.hide(self._panel, linked)
        return int(linked.sum())

    def fitting(self, doubtful: Ints) -> Ints:
        """Of the samples that share their IDs with other animals, one for each animal whose right
        one is clear: it alone agrees with most of the genotyped parents and offspring."""
        kept, rows, pedigree = self._samples.kept, self._rows, self._pedigree
        own = pl.DataFrame({"sample": doubtful, "animal": rows[doubtful]})
        others = np.flatnonzero(kept)
        of_parents = self._parents(kept)[:, doubtful]
        pairs = pl.concat(
            [
                *(own.select("sample", other=parent).filter(parent >= 0) for parent in of_parents),
                *(
                    own.join(
                        pl.DataFrame({"other": others, "animal": of[rows[others]]}), "animal"
                    ).drop("animal")
                    for of in (pedigree.sire, pedigree.dam)
                ),
            ]
        )
        sample, other = pairs.to_numpy().T
        votes = np.bincount(sample, likeness.fit(self._panel, sample, other), len(rows))
        fits = doubtful[votes[doubtful] > 0]
        fits = fits[np.lexsort([-likeness.calls_in(self._panel[fits]), rows[fits]])]
        _, first, animal = np.unique(rows[fits], return_index=True, return_inverse=True)
        rivals = likeness.differing(self._panel, fits, fits[first][animal]) > likeness.OTHER_ANIMAL
        chosen: Ints = fits[np.delete(first, animal[rivals])]
        return chosen

    def find_duplicates(self) -> None:
        samples, kept = self._samples, np.flatnonzero(self._samples.kept)
        first, second, agree = likeness.duplicates(self._panel[kept])
        samples.note_duplicates(kept[second], samples.names(kept[first]), agree)

    def find_conflicts(self, drop: bool) -> None:
        """A conflict is laid to the offspring, unless the parent conflicts with several offspring
        and with most of its genotyped relatives."""
        samples, count = self._samples, len(self._rows)
        parents, found, role, opposite = self._conflicts()
        parent = parents[role, found]
        tested = np.bincount(parents[parents >= 0], minlength=count) + np.sum(parents >= 0, axis=0)
        failed = np.bincount(np.append(found, parent), minlength=count)
        # Offspring that fit neither parent speak against them only if they fit each other.
        neither = np.bincount(found, minlength=count) == 2
        sibs = agreement(
            self._panel, self._frequencies, self._pedigree, self._rows, np.flatnonzero(neither)
        )
        witnesses = ~neither[found] | bool(sibs and sibs.slope >= _LEAST_SLOPE)
        against = np.bincount(parent[witnesses], minlength=count)
        suspects = np.flatnonzero((against >= 2) & (2 * failed > tested))
        samples.note(
            "conflicts",
            suspects,
            "parentage conflict: the sample is probably another animal's, since it conflicts with "
            + pl.Series(failed[suspects]).cast(pl.String)
            + " of its "
            + pl.Series(tested[suspects]).cast(pl.String)
            + " genotyped offspring and parents",
            "conflict with most of their genotyped offspring and parents, so the samples are "
            "probably of other animals. They "
            + ("are left out" if drop else "are used. Check them, or set drop_conflicts = true"),
        )
        own = ~np.isin(parent, suspects) & ~np.isin(found, suspects)
        samples.note_conflicts(
            found[own], role[own], samples.names(parent[own]), opposite[own], drop
        )
        samples.kept[np.append(suspects, found[own])] = not drop

    def compare_with_pedigree(self) -> float | None:
        """Batch by batch, or all together if no batch has relatives enough. Returns the lowest
        correlation of G with A22, or None if nothing could be told."""
        table = self._samples.table.with_row_index("sample").filter(self._samples.kept)
        batches = table.group_by("file", maintain_order=True).agg("sample")
        each = {name: np.array(among) for name, among in batches.iter_rows()}
        together = {listed(list(each), 3): table["sample"].to_numpy()} if len(each) > 1 else {}
        for sets in (each, together):
            found = {
                name: result
                for name, among in sets.items()
                if (
                    result := agreement(
                        self._panel, self._frequencies, self._pedigree, self._rows, among
                    )
                )
            }
            for name, (correlation, slope) in found.items():
                if slope < _LEAST_SLOPE and correlation < _LEAST_CORRELATION:
                    self._samples.warn(
                        f"{name}: the genotypes do not fit the pedigree. G correlates "
                        f"{correlation:.2f} with A22, though the pedigree has relatives enough to "
                        "tell, so the breeding values are probably wrong. Check that the IDs are "
                        "in the order of the calls, and that they are the pedigree's."
                    )
            if found:
                return min(result.correlation for result in found.values())
        return None
