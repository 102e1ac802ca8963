"""Imputes a very sparse chip from haplotypes with Beagle, and writes a batch that canonblup reads.

    python workflows/haplotypes.py dense.bed sparse.bed --out genotypes/imputed.vcf.gz

It needs PLINK 1.9 and Beagle 5, which are Debian's packages plink1.9 and beagle. Both files must
have one coding of the alleles, and the same names and positions for their markers.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

EFFECTIVE_SIZE = 200  # of your population, roughly; Beagle's default suits humans
PLINK = ["plink1.9", "--chr-set", "95", "--allow-extra-chr", "--keep-allele-order"]


def call(*words: object) -> None:
    done = subprocess.run([*map(str, words)], capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(f"{words[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")


def impute(dense: Path, sparse: Path, work: Path) -> Path:
    """Phases the dense animals, and imputes the others from their haplotypes."""
    markers = dense.with_suffix(".bim")
    for bed, name in ((dense, "dense"), (sparse, "sparse")):
        # Beagle matches markers by their alleles too, so both files get the dense one's order.
        chosen = ["--bfile", bed.with_suffix(""), "--not-chr", 0, "--a2-allele", markers, 6, 2]
        call(*PLINK, *chosen, "--recode", "vcf-iid", "--out", work / name)
    size = f"ne={EFFECTIVE_SIZE}"
    call("beagle", f"gt={work}/dense.vcf", size, f"out={work}/phased")
    call("beagle", f"gt={work}/sparse.vcf", f"ref={work}/phased.vcf.gz", size, f"out={work}/all")
    return work / "all.vcf.gz"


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
        shutil.move(impute(given.dense, given.sparse, Path(work)), given.out)
    print(f"Wrote {given.out}. Name it in [genotypes], in place of {given.sparse}.")


if __name__ == "__main__":
    main()
