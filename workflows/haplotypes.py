"""Imputes a very sparse chip from haplotypes with Beagle, and writes a batch that canonblup reads.

    python workflows/haplotypes.py dense.bed sparse.bed --out genotypes/imputed.vcf.gz

It needs PLINK 1.9 and Beagle 5, which are Debian's packages plink1.9 and beagle. Both files must
have one coding of the alleles, and the same names and positions for their markers.
"""

import argparse
import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TextIO

EFFECTIVE_SIZE = 200  # of your population, roughly; Beagle's default suits humans
BASES = ["A", "C"]
PLINK = ["plink1.9", "--chr-set", "95", "--allow-extra-chr", "--keep-allele-order"]


def call(*words: object) -> None:
    done = subprocess.run([*map(str, words)], capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{words[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def copy_with_alleles(source: TextIO, target: TextIO, alleles: dict[str, list[str]]) -> None:
    """Copies a VCF, with these REF and ALT for each marker."""
    for line in source:
        fields = line.split("\t", 5)
        if not line.startswith("#"):
            fields[3:5] = alleles.get(fields[2], fields[3:5])
        target.write("\t".join(fields))


def impute(dense: Path, sparse: Path, work: Path, out: Path) -> None:
    """Phases the dense animals, and imputes the others from their haplotypes."""
    markers = dense.with_suffix(".bim")
    alleles = {row[1]: [row[5], row[4]] for row in map(str.split, markers.read_text().splitlines())}
    for bed, name in ((dense, "dense"), (sparse, "sparse")):
        # Both files get the dense one's order of the alleles, and as bases, which Beagle needs.
        chosen = ["--bfile", bed.with_suffix(""), "--extract", markers, "--not-chr", 0]
        chosen += ["--a2-allele", markers, 6, 2]
        call(*PLINK, *chosen, "--recode", "vcf-iid", "--out", work / "plink")
        with (work / "plink.vcf").open() as source, (work / f"{name}.vcf").open("w") as target:
            copy_with_alleles(source, target, dict.fromkeys(alleles, BASES))
    # A sparse chip has too few markers in less than a whole chromosome.
    settings = f"ne={EFFECTIVE_SIZE}", "window=400"
    call("beagle", f"gt={work}/dense.vcf", *settings, f"out={work}/phased")
    call(
        "beagle", f"gt={work}/sparse.vcf", f"ref={work}/phased.vcf.gz", *settings, f"out={work}/all"
    )
    with gzip.open(work / "all.vcf.gz", "rt") as imputed, gzip.open(out, "wt") as written:
        copy_with_alleles(imputed, written, alleles)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dense", type=Path, help="the .bed of the densely typed animals")
    parser.add_argument("sparse", type=Path, help="the .bed of the animals to impute")
    parser.add_argument("--out", type=Path, required=True, help="the .vcf.gz to write")
    given = parser.parse_args()
    if lacking := [name for name in (PLINK[0], "beagle") if not shutil.which(name)]:
        sys.exit(f"Install {' and '.join(lacking)} first.")
    with tempfile.TemporaryDirectory() as work:
        impute(given.dense, given.sparse, Path(work), given.out)
    print(f"Wrote {given.out}. Name it in [genotypes], in place of {given.sparse}.")


if __name__ == "__main__":
    main()
