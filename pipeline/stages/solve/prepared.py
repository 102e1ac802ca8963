"""Keeps the markers' preconditioner in the store. It changes how soon a solve ends, not where."""

from collections.abc import Iterator
from contextlib import contextmanager

import polars as pl

from canonblup.io.location import digest
from canonblup.io.store.manifest import Entry
from canonblup.io.store.store import Store
from canonblup.solvers.passes.equations import Equations
from canonblup.stages.prepare.data import Data

_KIND = ROLE = "preconditioner"


@contextmanager
def kept_preconditioners(store: Store, data: Data, equations: Equations) -> Iterator[None]:
    """Around the making of a solver. An earlier one serves only the same markers and alleles, and
    the same table of weights. Nonlinear weights are near enough to 1."""
    markers = None
    if genotypes := data.genotypes:
        tabled = genotypes.passed.weights if genotypes.facts["weights"] == "table" else None
        markers = genotypes.markers.select("marker", "counted", weight=pl.lit(tabled)).write_csv()
    keys = {digest(markers, k): block for k, block in enumerate(equations.coupled.values())}
    store.retain(_KIND, keys)
    for key, block in keys.items():
        if not block.prepared and (entry := store.get(_KIND, key)):
            shapes = zip(entry.facts["shapes"].items(), entry.files, strict=True)
            block.prepared = {
                name: store.arrays(file)[name].reshape(shape) for (name, shape), file in shapes
            }
    before = {key: block.prepared for key, block in keys.items()}
    yield
    for key, block in keys.items():
        if block.prepared and block.prepared is not before[key]:
            files = [store.write(ROLE, [{name: of.ravel()}]) for name, of in block.prepared.items()]
            shapes_of = {name: list(of.shape) for name, of in block.prepared.items()}
            store.put(_KIND, key, Entry(files, {"shapes": shapes_of}))
