"""Reads an instruction file of renumf90."""

from dataclasses import replace

import numpy as np

from canonblup.io.blupf90.parameters import (
    PLINK,
    Genetic,
    Independent,
    Parameters,
    Term,
    trait_columns,
)
from canonblup.io.blupf90.sections import Keywords, Lines, Matrix, Section, sections
from canonblup.io.location import Location

_GENERAL = ("DATAFILE", "SKIP_HEADER", "TRAITS", "FIELDS_PASSED", "WEIGHT(S)", "RESIDUAL_VARIANCE")
_OF_ANIMALS = (
    *("OPTIONAL", "FILE", "FILE_POS", "PED_DEPTH", "GEN_INT", "REC_SEX", "UPG_TYPE"),
    *("SNP_FILE", "INBREEDING", "(CO)VARIANCES_PE", "(CO)VARIANCES_MPE"),
)
_OF_EFFECT = (
    *("NESTED", "RANDOM", "RANDOM_REGRESSION", "FIXED_REGRESSION", "RR_POSITION", "(CO)VARIANCES"),
    *_OF_ANIMALS,
)
_REGRESSIONS = ("RANDOM_REGRESSION", "FIXED_REGRESSION")
_REFUSED = {"PLINK_FILE": PLINK}
_KEYWORDS = (*_GENERAL, "COMBINE", "OPTION", "EFFECT", *_OF_EFFECT, *_REFUSED)


def read_instructions(file: Location, lines: Lines) -> Parameters:
    general, effects, repeated = Keywords(file), list[Keywords](), []
    for section in sections(file, lines, _KEYWORDS):
        keyword = section.keyword
        if keyword in _REFUSED:
            raise section.fault(_REFUSED[keyword])
        if keyword == "EFFECT":
            effects.append(Keywords(section))
        if keyword in ("COMBINE", "OPTION"):
            repeated.append(section)
        elif keyword in _GENERAL and not (
            keyword == "SKIP_HEADER" and effects and "FILE" in effects[-1]
        ):
            general.add(section)
        elif effects:
            effects[-1].add(section)
        else:
            raise section.fault("it comes before the first EFFECT. Move it below its effect.")

    parameters = Parameters.of(file, general, trait_columns(general["TRAITS"]), renumbered=False)
    if "FIELDS_PASSED" in general and general["FIELDS_PASSED"].integers():
        parameters.notes.append("FIELDS_PASSED TO OUTPUT is left out: the model does not use it.")
    for section in repeated:
        if section.keyword == "OPTION":
            parameters.take_option(section)
        else:
            _combine(parameters, section)
    for option in parameters.residual_options.values():
        raise option.fault(
            "renumf90 passes this on as it is, so its columns are those of renf90.dat and not of "
            "this data file. Run renumf90, and import the renf90.par that it writes."
        )
    number = 1
    for keywords in effects:
        number += _add_effect(parameters, keywords, number)
    return parameters


def _combine(parameters: Parameters, section: Section) -> None:
    columns, known = section.integers(), parameters.combined
    if len(columns) < 2 or 0 in columns or columns[0] in known:
        raise section.fault("give a new column's number, and then the columns joined in it.")
    known[columns[0]] = [part for column in columns[1:] for part in known.get(column, [column])]


def _term(keywords: Keywords, number: int, traits: int) -> Term:
    section = keywords["EFFECT"]
    words = section.words()
    kind, *form = [word.lower() for word in words[traits:]] or [""]
    if kind not in ("cross", "cov") or form not in ([], ["alpha"], ["numer"]):
        raise section.fault(
            f"cannot read {' '.join(words)!r}. Give a column for each of the {traits} trait(s), "
            "and then 'cross alpha', 'cross numer' or 'cov'."
        )
    columns = section.integers(words[:traits])
    term = Term(section, number, columns, kind == "cov", alpha=form != ["numer"])
    if nested := keywords.get("NESTED"):
        words = nested.words()
        if kind != "cov" or words[traits:] not in (["alpha"], ["numer"]):
            raise nested.fault(
                "it belongs below a 'cov' effect, with a column for each trait and then 'alpha' "
                "or 'numer'. Correct it."
            )
        term = replace(term, nested=nested.integers(words[:traits]), alpha=words[-1] == "alpha")
    return term


def _regressions(keywords: Keywords, term: Term) -> list[Term]:
    """Either keyword replaces a class effect by covariates nested in it, with no constant."""
    named = [of for name in _REGRESSIONS if (of := keywords.get(name)) and of.values]
    if not named and not ((positions := keywords.get("RR_POSITION")) and positions.values):
        return [term]
    kind, positions = named[-1] if named else keywords[_REGRESSIONS[0]], keywords["RR_POSITION"]
    if kind.keyword == "FIXED_REGRESSION" and "RANDOM" in keywords:
        raise kind.fault("the effect above it is random. Use RANDOM_REGRESSION.")
    if (name := " ".join(kind.words()).lower()) != "data":
        raise kind.fault(
            f"{name!r} cannot be converted. Put the covariates in the data file, and use 'data'."
        )
    if term.covariate:
        raise kind.fault("it belongs below a 'cross' effect, whose levels get the curves. Move it.")
    if not (columns := positions.integers()) or 0 in columns:
        raise positions.fault("give the column of each covariate, counting from 1.")
    return [
        replace(
            term,
            number=term.number + k,
            columns=[column if classes else 0 for classes in term.columns],
            covariate=True,
            nested=term.columns,
        )
        for k, column in enumerate(columns)
    ]


def _covariance(parameters: Parameters, keywords: Keywords, keyword: str, size: int) -> Matrix:
    if keyword in keywords:
        return keywords[keyword].matrix(size)
    parameters.notes.append(
        f"The EFFECT in line {keywords['EFFECT'].line} has no {keyword}, so renumf90's default is "
        "used: 1 on the diagonal, and 0.1 off it. Estimate it with 'canonblup reml'."
    )
    return np.where(np.eye(size, dtype=bool), 1.0, 0.1)


def _add_effect(parameters: Parameters, keywords: Keywords, number: int) -> int:
    """Returns the number of effects that renumf90 makes of it."""
    term, random = _term(keywords, number, len(parameters.traits)), keywords.get("RANDOM")
    terms = _regressions(keywords, term)
    size = len(terms) * len(parameters.traits)
    kind = " ".join(random.words()).lower() if random else "fixed"
    if random and kind not in ("diagonal", "animal"):
        raise random.fault(
            f"{kind!r} cannot be fitted. Use 'animal' or 'diagonal'; a sire model needs a "
            "renumbered file with add_sire."
        )
    if random and kind == "animal" and term.covariate:
        raise random.fault(
            "'animal' belongs below a 'cross' effect. Give that the animal's column, and name the "
            "covariates by RANDOM_REGRESSION and RR_POSITION."
        )
    for keyword, section in keywords.items():
        misplaced = keyword in _OF_ANIMALS and kind != "animal"
        if section.values and kind == "diagonal" and keyword in ("FILE", "FILE_POS", "PED_DEPTH"):
            parameters.notes.append(
                f"{keyword} in line {section.line} is left out: a diagonal effect has no pedigree."
            )
        elif section.values and (misplaced or (keyword == "(CO)VARIANCES" and not random)):
            raise section.fault(f"the effect above it is {kind}. Remove it, or correct RANDOM.")
    if not random:
        parameters.fixed += terms
        return len(terms)
    if kind == "diagonal":
        covariance = _covariance(parameters, keywords, "(CO)VARIANCES", size)
        parameters.independent.append(Independent(random, terms, covariance))
        return len(terms)

    optional = set(keywords["OPTIONAL"].words() if "OPTIONAL" in keywords else ())
    if unknown := sorted(optional - {"pe", "mat", "mpe"}):
        raise keywords["OPTIONAL"].fault(f"{unknown[0]!r} is unknown. Use 'pe', 'mat' or 'mpe'.")

    def permanent(name: str) -> Matrix | None:
        keyword = f"(CO)VARIANCES_{name.upper()}"
        if name in optional:
            return _covariance(parameters, keywords, keyword, size)
        if keyword in keywords:
            parameters.notes.append(f"{keyword} is left out, since OPTIONAL lacks {name!r}.")
        return None

    maternal = terms if "mat" in optional else []
    covariance = _covariance(parameters, keywords, "(CO)VARIANCES", size * (1 + bool(maternal)))
    parameters.pedigree_effects.append(
        Genetic(random, terms, maternal, covariance, keywords, permanent("pe"), permanent("mpe"))
    )
    return len(terms) * (1 + len(optional))
