"""Messages that several formats share."""

from canonblup.io.errors import InputError
from canonblup.io.tables.faults import quoted

# Unless told otherwise, PLINK takes the chromosomes for human ones, and counts the rarer alleles.
ANY_SPECIES = "--chr-set 95 --allow-extra-chr"
PLINK, PLINK2 = f"plink {ANY_SPECIES} --keep-allele-order", f"plink2 {ANY_SPECIES}"
NO_GENOTYPES = "If the file holds no genotypes, name the files that do, in place of their folder."


def empty_file(name: str) -> InputError:
    return InputError(f"{name}: the file is empty. Copy or export it again, or leave it out.")


def unknown_call(place: str, marker: str, call: str, remedy: str) -> InputError:
    return InputError(
        f"{place}: the call {quoted(call)} at the marker {quoted(marker)} cannot be read. {remedy}"
    )


def half_missing(name: str, count: int) -> list[str]:
    """A warning, if there are any."""
    text = f"{name}: {count:,} call(s) lack one of their two alleles, and are read as missing."
    return [text] if count else []
