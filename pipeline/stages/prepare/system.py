"""Builds the model on arrays from the model file, the covariances and the prepared data."""

from dataclasses import dataclass, replace

import numpy as np

from canonblup.io.model.components import components
from canonblup.io.model.file import Effect, ModelFile
from canonblup.job.options import Options
from canonblup.solvers.genomic.coupling import Markers
from canonblup.solvers.genomic.single_step import SingleStep
from canonblup.solvers.iteration.coarse import room_for_levels
from canonblup.solvers.kernels.compiled import Flags, Floats, Ints
from canonblup.solvers.model.canonical import own_scale, root
from canonblup.solvers.model.covariates import (
    EXTERNAL,
    Bound,
    Coefficient,
    Combination,
    Covariate,
    Power,
)
from canonblup.solvers.model.effects import (
    ANIMALS,
    Block,
    Design,
    Limit,
    Model,
    Slot,
    Term,
    Whose,
    worth_unrolling,
)
from canonblup.solvers.model.groups import Groups
from canonblup.solvers.model.priors import FIXED, RANDOM, Genetic, Prior
from canonblup.solvers.model.residual import Residual
from canonblup.solvers.pedigree.relationship import Pedigree
from canonblup.stages.ingest.limits import limit_column
from canonblup.stages.ingest.records import FOSTER, GRANDSIRE
from canonblup.stages.prepare.covariances import Covariances
from canonblup.stages.prepare.curves import column_weights
from canonblup.stages.prepare.data import Data

_MANY_CURVES = 60  # equations of a fixed effect, from which the coarse solve may leave it out


@dataclass(frozen=True)
class Source:
    """What a block of equations stands for."""

    effect: Effect
    column: str | None
    codes: Ints  # of its levels, row by row
    covariate: Power | Combination | None = None


@dataclass(frozen=True)
class System:
    model: Model
    pedigree: Pedigree  # of all animals, also in the reduced model
    groups: Groups
    kept: Flags | None  # reduced model: the rows of `pedigree` that have equations
    sources: dict[int, Source]  # by block
    equations: int
    # From an animal's coordinates: to the file's genetic columns, and to its permanent effect.
    values: Floats
    lasting: Floats

    @property
    def markers(self) -> int:
        """The number of their block, in a model that has one."""
        return self.model.coupled[0]

    def block_of(self, effect: Effect) -> int:
        """Of an effect that has one block."""
        return next(b for b, source in self.sources.items() if source.effect is effect)

    def origin(self, file: ModelFile, data: Data) -> Floats | None:
        """Genetic columns x groups: the weights of the mean that breeding values are measured
        from, where fixed groups leave their common level free."""
        seen, counts = data.census.seen, data.census.counts
        if (
            not self.groups.fixed
            or counts.get(GRANDSIRE, counts["animal"]).sum() < self.model.records
        ):
            return None
        kinds = [(output.effect, output.trait) for output in file.outputs]
        kinds += [(e, j) for e in file.genetic if e.curve for j in e.traits * e.terms]
        distinct = list(dict.fromkeys(kinds))
        expressed = np.zeros((len(distinct), len(self.pedigree)), np.bool_)
        for flags, (effect, j) in zip(expressed, distinct, strict=True):
            rows = data.row_of[np.flatnonzero(seen["animal"] >> j & 1)]
            if effect.suffix:
                rows = rows[:0] if GRANDSIRE in seen else self.pedigree.dam[rows]
            flags[rows[rows >= 0]] = True
            named = FOSTER if effect.suffix and FOSTER in seen else GRANDSIRE
            if named in seen and bool(effect.suffix) == (j in file.maternal):
                flags[data.row_of[np.flatnonzero(seen[named] >> j & 1)]] = True
        weights = self.groups.origin(self.pedigree, expressed)
        return None if weights is None else weights[[distinct.index(kind) for kind in kinds]]


def build_system(
    file: ModelFile, options: Options, data: Data, given: Covariances, solves: int = 1
) -> System:
    """`solves` is about how often it will be iterated on. With none, it gets no equations for the
    markers, nor the redundant ones that speed the iteration up."""
    return _Builder(file, options, data, given, solves).build()


class _Builder:
    def __init__(
        self, file: ModelFile, options: Options, data: Data, given: Covariances, solves: int
    ) -> None:
        self._file, self._options, self._data, self._given = file, options, data, given
        self._solves, self._every = solves, tuple(range(len(file.traits)))
        self._slots: list[Slot] = []
        self._blocks: list[Block] = []
        self._terms: list[Term] = []
        self._sources: dict[int, Source] = {}
        self._basis: tuple[Coefficient, ...] = ()
        self._residual = Residual(given.residuals, given.transform)
        self._fractions: Floats | None = None
        self._absorbed: int | None = None
        self._uncounted = 0  # equations that no block holds, less rows that stand for nothing

    def build(self) -> System:
        file, data, given = self._file, self._data, self._given
        full = data.pedigree
        kept = self._irreducible(full) if self._options.reduced else None
        values, lasting = self._add_animals(full, kept)
        for effect in file.fixed:
            self._add_fixed(effect)
        for effect in file.random:
            if effect is not file.permanent:
                self._add_classes(effect, RANDOM, self._root(given.random[effect.name]))
        if given.shared is not None:
            loading = self._root(given.shared)
            self._add_term(Slot(None, per_record=True), len(self._blocks), loading, None)
            records = data.census.records
            self._blocks.append(Block("record", RANDOM, records, tuple(file.traits), loading))
        if data.sources:
            self._add_sources(data.sources)
        step = data.genotypes.step if data.genotypes else None
        if step and self._solves:
            self._add_markers(step)
        means = np.array([data.census.moments[f"y{j}"].mean for j in self._every])
        limits = tuple(self._add_limit(j, means) for j in file.limited if self._solves)

        design = Design(
            means,
            tuple(self._slots),
            self._absorbed,
            bool(file.spec.records.weight or data.sources),
            worth_unrolling(len(full), data.census.records, self._solves),
            given.copies,
            self._basis,
            data.classes,
            file.weights_differ,
            limits,
        )
        blocks, terms = tuple(self._blocks), tuple(self._terms)
        model = Model(design, blocks, terms, self._residual, data.census.records, self._fractions)
        count = model.size + self._uncounted
        return System(model, full, data.groups, kept, self._sources, count, values, lasting)

    def _root(self, covariance: Floats) -> Floats:
        if self._given.own_rows:
            return np.eye(len(covariance))[:, np.diag(covariance) > 0]
        loading = root(covariance)
        return loading @ own_scale(self._given.transform @ loading[: len(self._every)])

    def _irreducible(self, pedigree: Pedigree) -> Flags:
        """Groups, parents, and animals whose Mendelian term would be shared by several records."""
        seen, records = self._data.census.seen["animal"], self._data.census.counts["animal"]
        copies = sum((seen & mask != 0).astype(np.int8) for mask in self._given.copies)
        kept = np.zeros(len(pedigree) + 1, np.bool_)  # the last is for an unknown parent
        kept[: pedigree.groups] = kept[pedigree.sire] = kept[pedigree.dam] = True
        kept[self._data.row_of[np.flatnonzero((records > 1) | (copies > 1))]] = True
        return kept[:-1]

    def _by_coefficient(self, effect: Effect | None, loading: Floats) -> dict[Coefficient, Floats]:
        curve = self._data.curves[effect.curve] if effect and effect.curve else None
        pieces = np.split(loading, len(loading) // len(self._every))
        return {Coefficient(curve, k): piece for k, piece in enumerate(pieces)}

    def _of_animal(self, effect: Effect | None, loading: Floats) -> dict[Coefficient, Floats]:
        """An external proof is of the direct effect alone, and of the mean of its curve."""
        found, is_direct = self._by_coefficient(effect, loading), effect in self._file.genetic[:1]
        if not self._data.sources or (is_direct and not (effect and effect.curve)):
            return found
        return {
            replace(c, external=float(c.curve.mean[c.number]) if c.curve and is_direct else 0.0): of
            for c, of in found.items()
        }

    def _add_animals(self, full: Pedigree, kept: Flags | None) -> tuple[Floats, Floats]:
        """Returns the loadings that `System` keeps."""
        file, data, t, permanent = self._file, self._data, len(self._every), self._file.permanent
        genetic = self._root(self._given.genetic)
        own = self._root(self._given.random[permanent.name] if permanent else np.zeros((t, t)))
        inherited = np.pad(genetic, [(0, 0), (0, own.shape[1])])
        lasting = np.pad(own, [(0, 0), (genetic.shape[1], 0)])
        pedigree, equation = (full, None) if kept is None else full.subset(kept)

        def rows(of_animal: Ints) -> Ints:
            """By animal code; codes of no animal are never looked up."""
            return of_animal if equation is None else np.append(equation, np.int32(-1))[of_animal]

        first = file.genetic[0] if file.genetic else None
        of_direct, of_dam = np.split(inherited, [t * (first.terms if first else 1)])
        direct = self._of_animal(first, of_direct)
        maternal = self._of_animal(file.genetic[1], of_dam) if file.maternal else {}
        terms: list[tuple[Whose, list[dict[Coefficient, Floats]], Ints]] = [
            (
                "own",
                [direct, *[self._of_animal(permanent, lasting)] * bool(permanent)],
                data.row_of,
            )
        ]
        if maternal and not file.spec.genetic.sire_model:
            unless = FOSTER if FOSTER in data.columns.relatives else None
            unfostered = {replace(c, unless=unless): piece for c, piece in maternal.items()}
            terms.append(("dam", [unfostered], full.dam[data.row_of]))
        if kept is not None:
            for parent in (full.sire, full.dam):
                terms.append(
                    ("parents", [direct], np.where(kept, np.int32(-1), parent)[data.row_of])
                )
            fraction = np.divide(1.0, full.precision, out=np.zeros(len(full)), where=~kept)
            self._fractions, moved = fraction[data.row_of], of_direct @ of_direct.T
            self._residual = replace(self._residual, genetic=moved, permanent=own @ own.T)

        basis = tuple(dict.fromkeys(c for _, effects, _ in terms for of in effects for c in of))
        self._basis, none = () if basis == (Coefficient(),) else basis, 0 * inherited[:t]
        self._slots.append(Slot("animal", external=True))
        for whose, effects, of_animal in terms:
            loading = np.vstack([sum((of.get(c, none) for of in effects), none) for c in basis])
            self._terms.append(Term(ANIMALS, ANIMALS, loading, rows(of_animal), whose))
        for column in data.columns.relatives:
            named = np.where(data.census.counts[column] > 0, data.row_of, np.int32(-1))
            # A grandsire's effect on a trait without a maternal one is half of that as a sire.
            halves = 0.5 * (column == GRANDSIRE) * ~np.isin(self._every, file.maternal)[:, None]
            loadings = {replace(c, external=None): loading for c, loading in maternal.items()}
            for c, loading in direct.items() if halves.any() else ():
                plain = replace(c, external=None)
                loadings[plain] = loadings.get(plain, 0.0) + halves * loading
            for c, loading in loadings.items():
                self._add_term(
                    Slot(column, c if c.curve else None), ANIMALS, loading, named, "named"
                )

        outputs = [name for effect in file.genetic for name in file.labels(effect)]
        inherited = inherited[components(file)[0].places(t) if file.genetic else []]
        if permanent:
            outputs += [f"{permanent.name}: {name}" for name in file.labels(permanent, self._every)]
            used = rows(data.row_of)[data.census.in_use("animal", permanent)]
            self._uncounted -= (len(pedigree) - int(np.count_nonzero(used >= 0))) * own.shape[1]
        prior, loading = Genetic(pedigree, genetic.shape[1]), np.vstack([inherited, lasting])
        block = Block("genetic", prior, len(pedigree), tuple(outputs), loading[: len(outputs)])
        self._blocks.append(block)
        return column_weights(file, data.curves) @ inherited, lasting

    def _add_markers(self, step: SingleStep) -> None:
        """Their effects have the animals' inherited coordinates."""
        animals, rows = (
            self._blocks[ANIMALS],
            sum(e.terms * len(e.traits) for e in self._file.genetic),
        )
        assert isinstance(animals.prior, Genetic)
        genotyped, width = np.zeros(animals.levels, np.bool_), animals.prior.inherited
        genotyped[step.core.genotyped] = True
        prior = replace(animals.prior, genotyped=genotyped, polygenic=step.polygenic)
        self._blocks[ANIMALS] = replace(animals, prior=prior)
        loading = animals.loading[:rows, :width]
        outputs = animals.outputs[:rows]
        self._blocks.append(Block("markers", Markers(step=step), step.columns, outputs, loading))
        self._uncounted -= width * (step.columns - int(np.count_nonzero(step.coding.per_copy)))

    def _add_sources(self, effect: Effect) -> None:
        """Each source of external proofs has a mean of its own."""
        units = np.diag(self._residual.deviations)
        self._add_block(effect, EXTERNAL, FIXED, units[:, effect.traits], None)

    def _add_limit(self, j: int, means: Floats) -> Limit:
        """A liability's mean and thresholds start where they give the categories' shares."""
        from scipy.special import ndtri

        column, deviation = limit_column(j), self._residual.deviations[j]
        if j not in self._file.categories:
            return Limit(j, column, None)
        counts = self._data.categories[j].used
        thresholds = deviation * ndtri(np.cumsum(counts[:-1]) / counts.sum())
        means[j] = -thresholds[0]
        if free := len(thresholds) - 1:
            loading, b = deviation * np.eye(len(means))[:, [j]], len(self._blocks)
            name = f"thresholds of {self._file.traits[j]}"
            self._blocks.append(Block(name, FIXED, free, tuple(self._file.traits), loading))
            # The categories' bounds are infinite at both ends, and the first threshold is held.
            rows = np.array([-1, -1, *range(free), -1], np.int32)
            self._add_term(Slot(column, Bound(j, upper=False)), b, loading, rows[:-1])
            self._add_term(Slot(column, Bound(j, upper=True)), b, loading, rows[1:])
        return Limit(j, column, thresholds)

    def _add_fixed(self, effect: Effect) -> None:
        data, column = self._data, self._data.columns.column(effect)
        units = np.diag(self._residual.deviations)
        if effect.is_class:
            self._add_classes(effect, FIXED, units[:, effect.traits])
        for part in data.regressions.get(effect.name, ()):
            for power in part.powers:
                self._add_block(part.effect, column, FIXED, units[:, part.effect.traits], power)
        for curve in data.fixed_curves.get(effect.name, ()):
            for of in curve.columns:
                self._add_block(curve.effect, column, FIXED, units[:, curve.effect.traits], of)
        equations = data.census.in_use(column, effect).sum() * effect.terms * len(effect.traits)
        if effect.curve and column and self._solves and equations > _MANY_CURVES and self._crowded:
            # What all levels have in common is hard to tell from the animals' mean curve.
            for k, weights in enumerate(np.eye(effect.terms)):
                common = Combination(data.curves[effect.curve], k, effect.mask, weights[None])
                self._add_block(effect, None, FIXED, units[:, effect.traits], common)
            self._uncounted -= effect.terms * len(effect.traits)

    @property
    def _crowded(self) -> bool:
        """Whether the coarse solve may lack room for some fixed effect."""
        data, levels = self._data, 0
        for effect in (effect for effect in self._file.fixed if effect is not data.absorbed):
            blocks = effect.is_class + sum(
                len(of.powers) for of in data.regressions.get(effect.name, ())
            )
            blocks += sum(len(of.columns) for of in data.fixed_curves.get(effect.name, ()))
            levels += blocks * int(data.census.in_use(data.columns.column(effect), effect).sum())
        return levels > room_for_levels(len(self._every), data.census.records)

    def _add_classes(self, effect: Effect, prior: Prior, loading: Floats) -> None:
        """Of the absorbed effect, only the levels that no chunk can hold have equations."""
        data, column = self._data, self._data.columns.column(effect)
        among: Flags | bool = True
        if column and effect is data.absorbed and self._options.trait_models != "blocks":
            self._absorbed, among = len(self._slots), data.census.counts[column] > data.chunk_rows
            absorbed = data.census.in_use(column, effect) & ~among
            self._uncounted += int(absorbed.sum()) * loading.shape[1]
        self._add_block(effect, column, prior, loading, None, among)

    def _add_block(
        self,
        effect: Effect,
        column: str | None,
        prior: Prior,
        loading: Floats,
        covariate: Power | Combination | None,
        among: Flags | bool = True,
    ) -> None:
        used, b = self._data.census.in_use(column, effect) & among, len(self._blocks)
        codes, rows = np.flatnonzero(used), np.where(used, np.cumsum(used) - 1, -1).astype(np.int32)
        self._sources[b] = Source(effect, column, codes, covariate)
        outputs = self._file.traits if prior.fixed else self._file.labels(effect, self._every)
        self._blocks.append(Block(effect.name, prior, len(codes), tuple(outputs), loading))
        for c, piece in self._by_coefficient(effect, loading).items():
            factor: Covariate | None = covariate or (c if c.curve else None)
            self._add_term(Slot(column, factor, external=column == EXTERNAL), b, piece, rows)

    def _add_term(
        self, slot: Slot, block: int, loading: Floats, rows: Ints | None, whose: Whose = "own"
    ) -> None:
        self._terms.append(Term(len(self._slots), block, loading, rows, whose))
        self._slots.append(slot)
