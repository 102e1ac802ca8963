"""Imported models give the solutions of the equations that their parameter files define."""

import tomllib

import numpy as np
import polars as pl
import pytest
from blupf90_equations import equations, fractions, renumbered_file, text
from tiers import slow

import canonblup
import dense
from canonblup import InputError, import_blupf90
from canonblup.io.blupf90 import columns
from populations import covariance

# The columns of the data.
ANIMAL, DAM, HERD, PEN, AGE, Y1, Y2, WEIGHT, WEIGHT2, ONE, REST = range(1, 12)
TRAITS, COUNT = [Y1, Y2], 40
RESIDUAL, DIAGONAL = [[4.0, 1.0], [1.0, 3.0]], [[4.0, 0.0], [0.0, 3.0]]
G, PE, MPE = [[2.0, 0.7], [0.7, 1.0]], [[1.0, -0.2], [-0.2, 0.5]], [[0.6, 0.1], [0.1, 0.9]]
G_MATERNAL = covariance(np.random.default_rng(0), np.ones(4))


def cross(first, second=None):
    return [first, first if second is None else second], "cross", None


def herd(unknown=lambda i, role: None, missing=0, first_recorded=4):
    """Parents and data rows. Numbers fall with age, and the pedigree is deep and inbred."""
    random = np.random.default_rng(5)

    def parent(i, role):
        known = i > 3 and random.random() < 0.85
        return str(COUNT - random.choice(np.arange(role, i, 2)[-2:])) if known else unknown(i, role)

    parents = {str(COUNT - i): (parent(i, 0), parent(i, 1)) for i in range(COUNT)}
    rows = []
    for animal in list(parents)[first_recorded:] * 3:
        y = np.where(
            random.random(2) < 0.2, missing, random.integers(-2, 12, 2) + 0.5 * (not missing)
        )
        pen, classes = random.integers(4), [animal, parents[animal][1] or 0, random.integers(1, 4)]
        weights = random.choice([0.5, 1, 2.5], 2)
        rows.append([*classes, pen, random.integers(20, 30), *y, *weights, 1, int(pen == 0)])
    return parents, rows


def imported(folder, parameters, rows, pedigree):
    for name, content in {"par": parameters, "data": rows, "pedigree": pedigree}.items():
        (folder / name).write_text(content if isinstance(content, str) else text(content))
    return import_blupf90(folder / "par", out=folder / "out")


def assert_solves(done, solutions, parents, direct, maternal=None, shift=False, name=str):
    values = canonblup.run(done.model, tolerance=1e-11).breeding_values
    assert sorted(values["animal"]) == sorted(map(name, parents))
    number = {name(animal): animal for animal in parents}
    for column in values.drop("animal", "inbreeding").columns:
        effect, j = maternal if "maternal" in column else direct, int(column[5]) - 1
        expected = [solutions.get((effect, number[a], j), 0.0) for a in values["animal"]]
        difference = values[column].to_numpy() - expected
        np.testing.assert_allclose(difference - shift * difference.mean(), 0, atol=1e-6)


def plain_pedigree(parents):
    return [[animal, sire or 0, dam or 0] for animal, (sire, dam) in parents.items()][::-1]


ONLY_FIRST = np.array(G_MATERNAL) * np.outer([1, 1, 1, 0], [1, 1, 1, 0])
RENUMBERED = {
    "plain": {},
    "columns by trait": {"others": [cross(HERD, ONE), cross(0, PEN), ([AGE, 0], "cov", None)]},
    "level 0": {"others": [cross(PEN), cross(HERD)]},
    "effects that share out the records": {"others": [cross(PEN), cross(REST)]},
    "a covariate as the mean": {"others": [([ONE, ONE], "cov", None), cross(PEN)]},
    "nested": {"others": [cross(HERD), ([AGE, AGE], "cov", [PEN, HERD])]},
    "missing code": {"missing": -999},
    "weight": {"weights": [WEIGHT, WEIGHT]},
    "weight by trait": {"weights": [WEIGHT, WEIGHT2], "residual": DIAGONAL},
    "permanent": {"others": [cross(ANIMAL), cross(HERD)], "diagonal": [([1], PE)]},
    "random level 0": {"others": [cross(PEN), cross(HERD)], "diagonal": [([1], PE)]},
    "random on one trait": {"others": [cross(0, PEN), cross(HERD)], "diagonal": [([1], PE)]},
    "random by trait": {"others": [cross(PEN, DAM), cross(HERD)], "diagonal": [([1], DIAGONAL)]},
    "maternal": {
        "others": [cross(DAM), cross(DAM), cross(HERD)],
        "diagonal": [([2], MPE)],
        "genetic": ([0, 1], G_MATERNAL),
    },
    "maternal on one trait": {
        "others": [cross(DAM, 0), cross(HERD)],
        "genetic": ([0, 1], ONLY_FIRST),
    },
}


@pytest.mark.parametrize("case", RENUMBERED)
def test_renumbered_models(case, tmp_path):
    options = dict(RENUMBERED[case])
    effects = [cross(ANIMAL), *options.pop("others", [cross(HERD)])]
    random = [(*options.pop("genetic", ([0], G)), True)]
    random += [(*group, False) for group in options.pop("diagonal", [])]
    model = TRAITS, effects, options.pop("residual", RESIDUAL), random
    parents, rows = herd(missing=options.get("missing", 0))
    done = imported(tmp_path, renumbered_file(*model, **options), rows, plain_pedigree(parents))
    assert_solves(done, equations(rows, *model, parents, **options), parents, 0, 1)


MODEL = TRAITS, [cross(ANIMAL), cross(HERD)], RESIDUAL, [([0], G, True)]


@pytest.mark.parametrize(
    ("kind", "inbreeding", "groups"),
    [
        ("add_an_upg", False, True),
        ("add_an_upginb", True, True),
        ("add_an_upginb", True, False),
        ("add_an_upginb", False, False),
    ],
)
def test_renumbered_pedigrees_with_codes_and_original_ids(kind, inbreeding, groups, tmp_path):
    parents, rows = herd(lambda i, role: str(COUNT + 1 + (i > 9)) if groups else None)
    fraction = fractions(parents, inbreeding)
    code = {a: round(4 * f - 1 if kind == "add_an_upg" else 1000 / f) for a, f in fraction.items()}
    pedigree = [
        [a, sire, dam, code[a], 2020, 2, 1, 0, 0, f"ID{a}"]
        for a, sire, dam in plain_pedigree(parents)
    ]
    done = imported(tmp_path, renumbered_file(*MODEL, kind), rows, pedigree)
    solutions = equations(rows, *MODEL, parents, inbreeding=inbreeding)
    assert_solves(done, solutions, parents, 0, shift=groups, name="ID{}".format)


def test_fixed_groups_can_stand_in_for_the_mean(tmp_path):
    parents, rows = herd(lambda i, role: str(COUNT + 1 + (i > 9)))
    model = TRAITS, [cross(ANIMAL), cross(PEN)], RESIDUAL, [([0], G, True)]
    fraction = fractions(parents, False)
    pedigree = [[*row, round(4 * fraction[row[0]] - 1)] for row in plain_pedigree(parents)]
    done = imported(tmp_path, renumbered_file(*model, "add_an_upg"), rows, pedigree)
    assert_solves(done, equations(rows, *model, parents), parents, 0, shift=True)


def instructions(pedigree="", effects=f"EFFECT\n{HERD} {HERD} cross alpha", genetic=G, end=""):
    return (
        f"# our own sample\nDATAFILE\n data \nTRAITS\n{Y1} {Y2}\nFIELDS_PASSED TO OUTPUT\n\n"
        f"WEIGHT(S)\n\nRESIDUAL_VARIANCE\n{text(RESIDUAL)}EFFECT # the animal\n1 1 cross alpha\n"
        f"RANDOM\nanimal\nFILE\npedigree\n{pedigree}\n(CO)VARIANCES\n{text(genetic)}{effects}\n{end}"
    )


def pruned(parents, rows, depth):
    kept = {row[0] for row in rows}
    for _ in range(depth):
        kept |= {p for animal in kept for p in parents[animal] if p}
    return {a: tuple(p if p in kept else None for p in parents[a]) for a in kept}


@pytest.mark.parametrize(
    ("keywords", "depth", "inbreeding"),
    [
        ("", 3, True),
        ("PED_DEPTH\n1", 1, True),
        ("PED_DEPTH\n0\nINBREEDING\npedigree", 0, True),
        ("PED_DEPTH\n100\nINBREEDING\nno-inbreeding", 100, False),
        ("PED_DEPTH\n0\nINBREEDING\nfile coefficients", 0, True),
    ],
)
def test_depth_and_inbreeding(keywords, depth, inbreeding, tmp_path):
    parents, rows = herd(first_recorded=30)
    animals, _, inbred = dense.relationships(parents)
    (tmp_path / "coefficients").write_text(text(zip(animals, inbred.round(4), strict=True)))
    done = imported(tmp_path, instructions(keywords), rows, plain_pedigree(parents))
    kept = pruned(parents, rows, depth) if depth else parents
    assert (len(kept) < COUNT) == any("leaves out" in note for note in done.notes) == (depth > 0)
    assert_solves(done, equations(rows, *MODEL, kept, inbreeding=inbreeding), kept, 0)


def test_maternal_and_permanent_effects_take_the_dam_from_the_pedigree(tmp_path):
    parents, rows = herd()
    keywords = f"OPTIONAL\npe mat mpe\n(CO)VARIANCES_PE\n{text(PE)}(CO)VARIANCES_MPE\n{text(MPE)}"
    without_dams = [[row[0], "x", *row[2:]] for row in rows]
    file = instructions(keywords + "PED_DEPTH\n0", genetic=G_MATERNAL)
    done = imported(tmp_path, file, without_dams, plain_pedigree(parents))
    effects = [cross(column) for column in (ANIMAL, DAM, ANIMAL, DAM, HERD)]
    random = [([0, 1], G_MATERNAL, True), ([2], PE, False), ([3], MPE, False)]
    solutions = equations(rows, TRAITS, effects, RESIDUAL, random, parents, inbreeding=True)
    assert_solves(done, solutions, parents, 0, 1)


GROUPINGS = {  # the keywords, and the group of animal i's unknown sire (0) or dam (1)
    "in_pedigrees": ("FILE_POS\n1 7 8 0 0", lambda i, role: f"-{1 + (i > 9)}"),
    "yob\n2010 2020": ("FILE_POS\n1 2 3 0 4", lambda i, role: f"g{min(i // 10, 2)}"),
    "group_unisex": ("FILE_POS\n1 2 3 0 0 5", lambda i, role: f"g{i > 9}"),
    "group": ("FILE_POS\n1 2 3 0 0 5", lambda i, role: f"g{role}{i > 9}"),
    "group_sex": ("FILE_POS\n1 2 3 0 0 5 6", lambda i, role: f"g{role}{i > (9, 19)[role]}"),
}


@pytest.mark.parametrize("kind", GROUPINGS)
def test_groups(kind, tmp_path):
    positions, group = GROUPINGS[kind]
    grouped, rows = herd(group)
    pedigree = [
        [a, sire or 0, dam or 0, 2000 + i, i > 9, i > 19, *grouped[a]]
        for i, (a, (sire, dam)) in enumerate(herd()[0].items())
    ]
    file = instructions(f"{positions}\nPED_DEPTH\n0\nUPG_TYPE\n{kind}")
    done = imported(tmp_path, file, rows, pedigree)
    assert_solves(done, equations(rows, *MODEL, grouped, inbreeding=True), grouped, 0, shift=True)


def test_pruned_parents_and_parents_without_a_year_get_groups(tmp_path):
    pedigree = "a b c 2012\nb d 0 2011\nd 0 0 2000\n"
    file = instructions("FILE_POS\n1 2 3 0 4\nPED_DEPTH\n1\nGEN_INT\n1 3 9\nUPG_TYPE\nyob\n2010")
    imported(tmp_path, file, [["a", *herd()[1][0][1:]]], pedigree)
    table = pl.read_parquet(tmp_path / "out/pedigree.parquet").drop("born")
    assert table.rows() == [("a", "b", "c"), ("b", *["group 2"] * 2), ("c", *["group 1"] * 2)]


def test_combined_nested_and_numeric_classes(tmp_path):
    parents, rows = herd()
    effects = (
        "EFFECT\n20 0 cross alpha\nEFFECT\n0 3 cross numer\nEFFECT\n5 5 cov\nNESTED\n4 4 alpha"
    )
    file = "COMBINE 20 3 4\n" + instructions("PED_DEPTH\n0", effects)
    padded = [[*row[:2], f"{row[2]:0{1 + 2 * (row[Y1 - 1] == 0)}}", *row[3:]] for row in rows]
    done = imported(tmp_path, file, padded, plain_pedigree(parents))
    rows = [[*row, f"{row[2]}/{row[3]}", f"pen {row[3]}"] for row in rows]  # 0 is a level of alpha
    effects = [cross(ANIMAL), cross(REST + 1, HERD), ([AGE, AGE], "cov", [REST + 2] * 2)]
    solutions = equations(rows, TRAITS, effects, *MODEL[2:], parents, inbreeding=True)
    assert_solves(done, solutions, parents, 0)


def test_only_zero_is_unknown(tmp_path):
    parents, rows = herd()
    odd = {"30": "NA", "29": ".", "28": "00", "27": "*", "26": 'a,"b'}
    written = [
        [odd.get(row[0], row[0]), 0, ("NA", "1", "1.0")[row[2] - 1], *row[3:]] for row in rows
    ]
    pedigree = [[odd.get(field, field) for field in row] for row in plain_pedigree(parents)]
    done = imported(tmp_path, instructions("PED_DEPTH\n0"), written, pedigree)
    ours = odd | {"30": "(NA)", "29": "(.)", "27": "(*)"}
    solutions = equations(rows, *MODEL, parents, inbreeding=True)
    assert_solves(done, solutions, parents, 0, name=lambda animal: ours.get(animal, animal))


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_untidy_files_read_in_small_blocks(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK", 101)
    parents, rows = herd()
    file = instructions("PED_DEPTH\n0", end="OPTION conv_crit 1d-12\nOPTION method VCE")
    file = file.replace("TRAITS", "SKIP_HEADER\n1\n  TRAITS").replace("4.0 1.0", "0.4D+1\n1d0")
    data = "id dam herd\n\n" + text(rows).replace(" ", " \t ").replace("2.5", "25d-1").rstrip()
    pedigree = text(plain_pedigree(parents) * 2)
    contents = ("\ufeff" + content.replace("\n", ending) for content in (file, data, pedigree))
    done = imported(tmp_path, *contents)
    assert_solves(done, equations(rows, *MODEL, parents, inbreeding=True), parents, 0)
    lines = pl.read_parquet(tmp_path / "out/records.parquet")["line"]
    assert lines.to_list() == list(range(3, len(rows) + 3))
    assert "# OPTION conv_crit 1d-12 is left out" in (tmp_path / "out/model.toml").read_text()


def test_a_weight_of_zero_leaves_the_record_out(tmp_path):
    parents, rows = herd()
    rows[0][WEIGHT - 1] = 0
    done = imported(
        tmp_path, renumbered_file(*MODEL, weights=[WEIGHT]), rows, plain_pedigree(parents)
    )
    assert_solves(done, equations(rows, *MODEL, parents, weights=[WEIGHT] * 2), parents, 0)
    assert any("of weight 0" in note for note in done.notes)


def with_effects(*others, random=(), **options):
    random = random or [([0], G, True)]
    return renumbered_file(TRAITS, [cross(ANIMAL), *others], RESIDUAL, random, **options)


REFUSED = {
    "RR_POSITION is missing": instructions("RANDOM_REGRESSION\ndata"),
    "RANDOM_REGRESSION: 'legendre'": instructions("RANDOM_REGRESSION\nlegendre\nRR_POSITION\n2 5"),
    "the whole 6 x 6 matrix": instructions("RANDOM_REGRESSION\ndata\nRR_POSITION\n5 8 9"),
    "PLINK_FILE: PLINK's files": instructions("PLINK_FILE\nsnp"),
    "OPTION SNP_file: in an instruction file": instructions(end="OPTION SNP_file snp"),
    "OPTION cat: threshold": instructions(end="OPTION cat 2 0"),
    "OPTION hetres_pos: .* import the renf90.par": instructions(end="OPTION hetres_pos 5 5"),
    "OPTION novel: this is not known": instructions(end="OPTION novel 1"),
    "unknown keyword 'PED_DEPHT'.*'PED_DEPTH'": instructions("PED_DEPHT\n2"),
    "'ped_depth' is neither a keyword": instructions("ped_depth\n2"),
    "PED_DEPTH: '2' is on the keyword's line": instructions("PED_DEPTH 2"),
    "PED_DEPTH: it was given already": instructions("PED_DEPTH\n2\nPED_DEPTH\n2"),
    "RANDOM: 'sire'": instructions().replace("\nanimal", "\nsire"),
    "RANDOM: 'animal' belongs below": instructions(end="EFFECT\n5 5 cov\nRANDOM\nanimal"),
    r"\(CO\)VARIANCES: the effect above it is fixed": instructions(end="(CO)VARIANCES\n1 0 0 1"),
    "the whole 4 x 4 matrix": instructions("OPTIONAL\nmat"),
    "genetic.covariance: is not symmetric": instructions(genetic=[[1, 0], [0.5, 1]]),
    "UPG_TYPE: 'internal'": instructions("UPG_TYPE\ninternal"),
    "place 5 of FILE_POS": instructions("UPG_TYPE\nyob\n2000"),
    "INBREEDING: the file data gives": instructions("INBREEDING\nfile data"),
    "INBREEDING: 'self 2'": instructions("INBREEDING\nself 2"),
    "'lost' was not found": instructions().replace(" data ", "lost"),
    "line 1: there are 11 field.* column 12": instructions(end="EFFECT\n12 12 cov"),
    "COMBINE makes column 6": "COMBINE 6 3 4\n" + instructions(),
    "trait1 .* has no mean": with_effects(([AGE, AGE], "cov", None)),
    "trait2 .* has no mean": with_effects(cross(HERD, PEN)),
    r"WEIGHT\(S\) differ": with_effects(cross(HERD), weights=[WEIGHT, WEIGHT2]),
    "RANDOM_TYPE: 'user_file'": with_effects(cross(HERD), kind="user_file"),
    "a second effect with a pedigree": instructions(end="EFFECT\n2 2 cross\nRANDOM\nanimal"),
    "correlated diagonal": with_effects(
        cross(HERD, PEN), random=[([0], G, True), ([1], PE, False)]
    ),
    "must be nested in that column": with_effects(
        ([AGE, AGE], "cov", None), random=[([0, 1], G_MATERNAL, True)]
    ),
    "the animals in 3 columns": with_effects(
        cross(DAM), cross(HERD), random=[([0, 1, 2], np.eye(6), True)]
    ),
    "has the levels 1 to 2": with_effects(cross(HERD)).replace("3 3 99", "3 3 2"),
    "NUMBER_OF_EFFECTS is 3": with_effects(cross(HERD)).replace("EFFECTS\n2", "EFFECTS\n3"),
    "add_an_upg needs 3 less": with_effects(cross(HERD), kind="add_an_upg"),
    "add_an_upginb code 7": with_effects(cross(HERD), kind="add_an_upginb"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_expressed_is_refused_by_name(message, tmp_path):
    parents, rows = herd()
    with pytest.raises(InputError, match=message):
        imported(tmp_path, REFUSED[message], rows, [[*row, 7] for row in plain_pedigree(parents)])
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        (renumbered_file(*MODEL), lambda rows: [*rows, rows[0]], "has a second row"),
        (renumbered_file(*MODEL), lambda rows: rows[1:], "'1', an animal without a row"),
        (renumbered_file(*MODEL), lambda rows: [*rows, [50, 60, 0]], "sire 60, which has no row"),
    ],
)
def test_faulty_pedigrees_are_refused(file, change, message, tmp_path):
    parents, rows = herd()
    with pytest.raises(InputError, match=message):
        imported(tmp_path, file, rows, change(plain_pedigree(parents)))


def test_the_command_replaces_only_its_own_files(cli, tmp_path):
    parents, rows = herd()
    imported(tmp_path, instructions(), rows, plain_pedigree(parents))
    again = cli("import-blupf90", tmp_path / "par", "--out", tmp_path / "out")
    assert again.returncode == 0, again.stderr
    assert "108 records" in again.stdout
    assert "Note: INBREEDING is not given" in again.stderr
    model = tmp_path / "out/model.toml"
    assert tomllib.loads(model.read_text())["genetic"] == {"covariance": G}

    model.write_text("mine")
    refused = cli("import-blupf90", tmp_path / "par", "--out", tmp_path / "out")
    assert (refused.returncode, model.read_text()) == (2, "mine")
    assert "Traceback" not in refused.stderr


def test_the_solutions_match_those_that_blupf90_wrote(shared, tmp_path):
    folder = shared / "data/blupf90/tutorial"
    done = import_blupf90(str(folder / "weighted.par"), out=tmp_path)
    values = canonblup.run(done.model).breeding_values
    theirs = np.loadtxt(folder / "weighted.solutions", skiprows=1)
    theirs = theirs[theirs[:, 1] == 4, 3][values["animal"].cast(pl.Int64).to_numpy() - 1]
    assert len(values) == 4641
    assert np.abs(values["trait1"].to_numpy() - theirs).max() < 0.002 * 38.538**0.5


@slow
def test_every_other_sample_runs_or_is_refused_by_name(shared, tmp_path):
    folder = shared / "data/blupf90"
    files = [*folder.glob("renum/*/renum.*"), folder / "tutorial/iodparam1.txt"]
    refused = {".inb_file.": "INBREEDING"}
    assert len(files) > 20
    for file in files:
        if keyword := next((refused[part] for part in refused if part in file.name), None):
            with pytest.raises(InputError, match=keyword):
                import_blupf90(str(file), out=tmp_path)
        else:
            model = import_blupf90(str(file), out=tmp_path).model
            assert canonblup.run(model).summary["converged"]
