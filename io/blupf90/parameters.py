"""What both kinds of parameter file say, in one form. Columns count from 1, and 0 is none."""

from dataclasses import dataclass, field

from canonblup.io.blupf90.genomic_options import APPLIED
from canonblup.io.blupf90.sections import Keywords, Matrix, Section
from canonblup.io.errors import InputError
from canonblup.io.location import Location

PLINK = (
    "PLINK's files are not converted. Import the whole pedigree without them, and name them in "
    "[genotypes] in the model."
)

# Lower case. These steer a solver, an estimation or the output, and leave the model as it is.
_HARMLESS = """
    alpha_size max_string_readline max_field_readline inbreeding_method animal_order
    conv_crit maxrounds solv_method r_factor blksize use_yams fact_once approx_loglike
    num_threads_pcg method em-reml se_covar_function samples_se_covar_function
    out_se_covar_function sol residual origid store_accuracy store_accuracy_orig acctype
    correct_accuracy_by_inbreeding_direct store_pev_pec prior_solutions msg tol seed
    solution check_levels stdresidual include_effects include_pev minmaxrr cumulative
    maxsnp fastread num_threads_pregs num_threads_iod graphics readorigid no_full_binary
    outcallrate outparent_progeny out_snp_exclusion_error_rate h2_gene_content plotpca
    extra_info_pca threshold_duplicate_samples threshold_diagonal_g high_threshold_diagonal_g
    low_threshold_diagonal_g thrwarncorag thrstopcorag thrcorag calculate_ld ld_by_chr ld_by_pos
    thr_output_ld methoddiagh manhattan_plot
    manhattan_plot_r manhattan_plot_r_format plotsnp snp_moving_average windows_variance
    windows_variance_mbp windows_variance_type which_weight solutions_postgs postgs_trt_eff
    snp_p_value snp_var
"""
_WRITING = ("save", "create", "store_", "out_", "plot")  # options that begin so only write files
_FILTERS = (
    *("hwe", "high_correlation", "filter_by_ld", "excludechr", "includechr", "excludesample"),
    *("sex_chr", "exclusion_threshold", "exclusion_threshold_snp"),
    "number_parent_progeny_evaluations",
)
_MATRICES = ("readg", "readginverse", "reada22", "reada22inverse", "readgma22", "readgima22i")
_UNFITTED = {
    **dict.fromkeys(
        _FILTERS,
        "this filter is not made here. Let preGSf90 apply it with saveCleanSNPs, and import the "
        "files that it writes.",
    ),
    **dict.fromkeys(_MATRICES, "a stored matrix cannot be used. Remove it to use the genotypes."),
    "weightedg": "weights on markers cannot be fitted. Remove it to weigh them equally.",
    "apy": "APY is an approximation that is not made here. Remove it for the exact single step.",
    "plink_file": PLINK,
    "cat": "threshold traits cannot be fitted. Remove it to treat them as linear.",
    "censored": "censored traits cannot be fitted. Remove it to take them as observed.",
}
_OF_RESIDUAL = ("hetres_int", "hetres_var", "hetres_pos", "hetres_pol")


@dataclass(frozen=True)
class Term:
    """An effect's line."""

    place: Section
    number: int  # as in BLUPF90's solutions
    columns: list[int]  # by trait
    covariate: bool
    nested: list[int] | None = None  # a covariate's class columns
    alpha: bool = False  # whether its classes are text rather than whole numbers
    levels: int | None = None  # the highest, in a renumbered file

    def __post_init__(self) -> None:
        for j, column in enumerate(self.columns):
            if column and self.nested and not self.nested[j]:
                raise self.place.fault(
                    f"trait {j + 1} has the covariate, but no class to nest it in. Give both "
                    "columns, or 0 for both."
                )

    def classes(self, trait: int) -> int:
        """The column of its levels, or 0 if it has a single one or the trait lacks it."""
        if not self.covariate or not self.columns[trait]:
            return self.columns[trait]
        return self.nested[trait] if self.nested else 0


@dataclass(frozen=True)
class Independent:
    """Random effects with independent levels. The covariance has all traits for each term."""

    place: Section
    terms: list[Term]
    covariance: Matrix


@dataclass(frozen=True)
class Genetic:
    """The covariance has all traits for each direct term, and then for each maternal one."""

    place: Section
    direct: list[Term]
    maternal: list[Term]
    covariance: Matrix
    keywords: Keywords  # those that describe the pedigree
    permanent: Matrix | None = None
    maternal_permanent: Matrix | None = None
    of_sires: bool = False  # whether the pedigree holds sires and maternal grandsires


@dataclass
class Parameters:
    file: Location
    renumbered: bool
    data: Section
    traits: list[int]
    weights: list[int]  # by trait
    residual: Matrix
    header_lines: int = 0
    missing: float = 0.0
    keep_empty: bool = True  # whether an animal without any observation counts as recorded
    combined: dict[int, list[int]] = field(default_factory=dict)
    fixed: list[Term] = field(default_factory=list)
    independent: list[Independent] = field(default_factory=list)
    pedigree_effects: list[Genetic] = field(default_factory=list)
    residual_options: dict[str, Section] = field(default_factory=dict)
    genomic_options: dict[str, Section] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # for the user, and the top of the model file

    @classmethod
    def of(
        cls, file: Location, general: Keywords, traits: list[int], *, renumbered: bool
    ) -> "Parameters":
        """From the keywords that belong to no effect."""
        section, count = general.get("WEIGHT(S)"), len(traits)
        weights = (section.integers(counts=[0, 1, count]) if section else []) or [0]
        return cls(
            file,
            renumbered,
            general["DATAFILE"],
            traits,
            weights * (count // len(weights)),
            general["RANDOM_RESIDUAL" if renumbered else "RESIDUAL_VARIANCE"].matrix(count),
            general["SKIP_HEADER"].integer() if "SKIP_HEADER" in general else 0,
        )

    @property
    def genetic(self) -> Genetic | None:
        if len(self.pedigree_effects) > 1:
            raise self.pedigree_effects[1].place.fault(
                "a second effect with a pedigree of its own cannot be fitted. Keep one; a maternal "
                "effect belongs with the direct one."
            )
        return self.pedigree_effects[0] if self.pedigree_effects else None

    def take_option(self, section: Section) -> None:
        name, *values = section.words() or [""]
        if name.lower() == "missing" and len(values) == 1:
            self.missing = section.number(values[0])
        elif name.lower() == "remove_all_missing":
            self.notes.append(f"OPTION {name}: records without any observation are left out.")
            self.keep_empty = False
        elif name.lower() in (*_OF_RESIDUAL, *APPLIED):
            genomic = name.lower() in APPLIED
            options = self.genomic_options if genomic else self.residual_options
            option = Section(
                section.file, section.line, f"OPTION {name if genomic else name.lower()}"
            )
            option.values.append((section.line, " ".join(values)))
            if earlier := options.get(name.lower()):
                raise option.fault(f"it was given already in line {earlier.line}. Keep one.")
            options[name.lower()] = option
        elif name.lower() in _HARMLESS.split() or name.lower().startswith(_WRITING):
            line = " ".join([name, *values])
            estimates = name.lower() == "method" and "vce" in line.lower()
            hint = " For variance components, use 'canonblup reml'." if estimates else ""
            self.notes.append(f"OPTION {line} is left out: it does not change the model.{hint}")
        else:
            reason = _UNFITTED.get(name.lower()) or _UNFITTED.get(name.lower().partition("_")[0])
            unknown = "this is not known here, and may change the model. Remove it if it does not."
            raise InputError(f"{section} {name}: {reason or unknown}")


def animal_column(terms: list[Term]) -> int:
    """Of the terms of one genetic effect."""
    columns = {term.classes(j) for term in terms for j, used in enumerate(term.columns) if used}
    if len(columns) != 1 or 0 in columns:
        raise terms[0].place.fault(
            "a genetic effect must have its animals in one column, the same for all its traits; "
            "a covariate must be nested in that column. Correct it."
        )
    return columns.pop()


def trait_columns(section: Section, count: int | None = None) -> list[int]:
    columns = section.integers(counts=[] if count is None else [count])
    if not columns or 0 in columns:
        raise section.fault("a trait has no column. Give one for each, counting from 1.")
    return columns
