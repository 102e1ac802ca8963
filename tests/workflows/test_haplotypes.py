"""The recipe that imputes with the real Beagle."""

import shutil

import numpy as np
import pytest
from genotype_files import write
from genotype_reading import read
from recipes import recipe
from tiers import slow

import canonblup


@slow
def test_beagle_fills_a_sparse_chip(tmp_path):
    if not all(map(shutil.which, ("plink1.9", "beagle"))):
        pytest.skip("needs Debian's plink1.9 and beagle")
    model = canonblup.simulate(animals=1200, genotyped=1200, markers=3000, traits=1, out=tmp_path)
    files = sorted(tmp_path.glob("genotypes/*.bed"))
    contents, calls = zip(*map(read, files), strict=True)
    names, calls = [name for of in contents for name in of.samples["animal"]], np.vstack(calls)
    table = contents[0].markers.fill_null(1)
    markers, places = (
        table["marker", "counted", "other"].rows(),
        table["chromosome", "position"].rows(),
    )
    shutil.rmtree(tmp_path / "genotypes")
    dense = write(tmp_path / "genotypes/dense.bed", names[:1100], markers, calls[:1100], places)
    turned, counts = [(m, b, a) for m, a, b in markers[::5]], np.where(calls < 0, -1, 2 - calls)
    sparse = write(tmp_path / "sparse.bed", names[1100:], turned, counts[1100:, ::5], places[::5])
    recipe("haplotypes", dense, sparse, "--out", out := tmp_path / "genotypes/imputed.vcf.gz")
    found, true = read(out)[1], calls[1100:]
    assert (found == true)[:, ::5][true[:, ::5] >= 0].all()
    commonest = np.median(calls[:1100], axis=0).round()
    assert (found != true)[true >= 0].mean() < 0.6 * (commonest != true)[true >= 0].mean()
    assert canonblup.run(model).summary["genotypes"]["animals"] == 1200
