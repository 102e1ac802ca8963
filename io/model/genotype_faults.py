"""What is wrong in [genotypes], given the rest of the model."""

import os

from canonblup.io.model.file import ModelFile
from canonblup.io.model.keys import Faults


def genotype_faults(model: ModelFile) -> Faults:
    genotypes = model.spec.genotypes
    if genotypes and not all(
        isinstance(item, str | os.PathLike | None)
        for item in (
            genotypes.path if isinstance(genotypes.path, list | tuple) else [genotypes.path]
        )
    ):
        yield "genotypes.path", "must name files. Give a file, a folder, a glob or a list of them."
