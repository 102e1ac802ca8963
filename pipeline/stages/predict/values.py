"""The table of `predict`: the markers' sums and the polygenic parts, and what follows from them."""

from typing import Any

import numpy as np
import polars as pl

from canonblup.solvers.kernels.compiled import Flags, Floats
from canonblup.solvers.reliability.genomic import with_sample
from canonblup.stages.predict.families import Families
from canonblup.stages.predict.results import Results
from canonblup.stages.predict.scoring import Scores
from canonblup.stages.prepare.samples import Samples
from canonblup.stages.publish.indexes import derived_columns


def value_table(
    run: Results,
    scores: Scores,
    samples: Samples,
    passed: Flags,
    families: Families | None,
    chips: list[dict[str, Any]],
) -> pl.DataFrame:
    """For the samples that `passed`, of which the `families` are."""
    means, facts = run.summary["genotypes"]["means"], run.facts
    rest = np.array(list(means.values()))
    explained, further = scores.complete[passed], {"call_rate": scores.call_rates[passed]}
    if scores.chips:
        chip_of = scores.chips[0].of_sample[passed]
        explained = explained * np.array([chip["explained"] for chip in chips])[chip_of]
        further["chip"] = np.array([chip["chip"] for chip in chips])[chip_of]
    reliabilities = {}
    if facts and families:
        inherited = families.polygenic + list(facts["constant"].values())
        rest = np.where(families.known[:, None] | (facts["pedigree"] is None), inherited, rest)
        reliabilities = _reliabilities(facts["information"], families, explained)
    columns = dict(zip(means, (scores.sums[passed] + rest).T, strict=True))
    columns |= derived_columns(run.summary, columns) | reliabilities | further
    return pl.DataFrame({"animal": samples.names(np.flatnonzero(passed))} | columns)


def _reliabilities(
    information: dict[str, float], families: Families, explained: Floats
) -> dict[str, Floats]:
    """A sample adds nothing to an animal that the run had one of."""
    columns = {}
    for k, (name, gain) in enumerate(information.items()):
        gained = with_sample(families.by_pedigree[:, k], gain, explained) * ~families.genotyped
        columns[name] = np.maximum(gained, families.before[:, k])
    return columns
