"""Imported curves, residual classes, sire models, foster dams and held zeros."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from blupf90_equations import equations, fractions, renumbered_file, text
from test_blupf90 import (
    AGE,
    ANIMAL,
    COUNT,
    DAM,
    DIAGONAL,
    G_MATERNAL,
    HERD,
    MODEL,
    MPE,
    ONE,
    PE,
    PEN,
    RESIDUAL,
    REST,
    TRAITS,
    WEIGHT,
    WEIGHT2,
    G,
    assert_solves,
    cross,
    herd,
    imported,
    instructions,
    plain_pedigree,
    pruned,
)
from tiers import cases

import canonblup
from canonblup import InputError, import_blupf90
from populations import covariance

X0, X1, X2, FOSTER, SOME_DAM, IN1, IN2, IN3 = range(REST + 1, REST + 9)


def days(*arguments, **options):
    """The herd, with covariates, foster dams, dams with gaps, and indicators of the herds."""
    parents, rows = herd(*arguments, **options)
    random = np.random.default_rng(8)
    for row in rows:
        x, dam = random.uniform(-1, 1), row[DAM - 1]
        foster = random.integers(1, COUNT + 1) if random.random() < 0.3 else dam
        row += [0.7071, round(x, 3), round(x * x - 0.3, 3), foster, dam if x < 0.5 else 0]
        row += [int(row[HERD - 1] == k) for k in (1, 2, 3)]
    return parents, rows


def slope(column, within, second=None):
    return [column, column if second is None else second], "cov", within and [within] * 2


def matrix(size, seed=1):
    return covariance(np.random.default_rng(seed), np.ones(size))


def curve(within, *columns):
    return [slope(column, within) for column in columns]


def written(done):
    return tomllib.loads(done.model.read_text())


def assert_coefficients(done, solutions, parents, effects, shift=False):
    """`effects` gives BLUPF90's effect for each column of the breeding values, or for the ending
    that the traits share. None is a coefficient that must be 0."""
    values = canonblup.run(done.model, tolerance=1e-11).breeding_values
    assert sorted(values["animal"]) == sorted(parents)
    for name, effect in effects.items():
        for column in [name] if name.startswith("trait") else [f"trait1{name}", f"trait2{name}"]:
            j = int(column[5]) - 1
            expected = [0 if effect is None else solutions[effect, a, j] for a in values["animal"]]
            difference = values[column].to_numpy() - expected
            np.testing.assert_allclose(difference - shift * difference.mean(), 0, atol=1e-6)


TWO, BOTH = {"_0": 0, "_1": 1}, {"_0": 0, "_1": 1, "_maternal_0": 2, "_maternal_1": 3}
# The random effects, the genetic groups, the diagonal groups, and the outputs.
GROUPS = {
    "genetic and permanent": (curve(ANIMAL, X0, X1) * 2, [[0, 1]], [[2, 3]], TWO),
    "a class with a covariate": ([cross(ANIMAL), slope(X1, ANIMAL)], [[0, 1]], [], TWO),
    "one covariate": ([slope(AGE, ANIMAL)], [[0]], [], {"_0": 0}),
    "in the group's order": (curve(ANIMAL, X1, X0), [[1, 0]], [], {"_0": 1, "_1": 0}),
    "a trait lacks a coefficient": (
        [cross(ANIMAL), slope(X1, ANIMAL, 0), slope(0, PEN, X1), slope(X2, PEN)],
        [[0, 1]],
        [[2, 3]],
        {"_0": 0, "trait1_1": 1, "trait2_1": None},
    ),
    "a covariate for each trait": (
        [cross(ANIMAL), slope(X1, ANIMAL, X2)],
        [[0, 1]],
        [],
        {"_0": 0, "trait1_1": 1, "trait2_1": None, "trait1_2": None, "trait2_2": 1},
    ),
    "maternal and permanent curves": (
        (curve(ANIMAL, X0, X1) + curve(DAM, X0, X1)) * 2,
        [[0, 1, 2, 3]],
        [[4, 5], [6, 7]],
        BOTH,
    ),
    "direct and maternal in turn": (
        curve(ANIMAL, X0, X1) + curve(FOSTER, X0, X2),
        [[0, 2, 1, 3]],
        [],
        BOTH,
    ),
    "a plain maternal effect on one trait": (
        [*curve(ANIMAL, X0, X1), cross(0, DAM)],
        [[0, 1, 2]],
        [],
        TWO | {"trait2_maternal": 2},
    ),
    "slopes of pens and of all": (
        [cross(ANIMAL), cross(PEN), slope(X1, PEN), slope(X2, None), slope(0, HERD, X2)],
        [[0]],
        [[1, 2], [3], [4]],
        {"": 0},
    ),
    "one covariate twice": ([cross(ANIMAL), *curve(PEN, X1, X1)], [[0]], [[1, 2]], {"": 0}),
    "two groups on one pedigree": (
        [cross(ANIMAL), cross(DAM)],
        [[0], [1]],
        [],
        {"": 0, "_maternal": 1},
    ),
    "foster dams": ([cross(ANIMAL), cross(FOSTER)], [[0, 1]], [], {"": 0, "_maternal": 1}),
    "dams of level 0": ([cross(ANIMAL), cross(SOME_DAM)], [[0, 1]], [], {"": 0, "_maternal_0": 1}),
    "curves of dams of level 0": (
        curve(ANIMAL, X0, X1) + curve(SOME_DAM, X0, X2),
        [[0, 1, 2, 3]],
        [],
        BOTH,
    ),
}


@cases("case", GROUPS, quick=[0])
def test_random_groups(case, tmp_path):
    effects, genetic, diagonal, outputs = GROUPS[case]
    groups = enumerate(genetic + diagonal)
    random = [(members, matrix(2 * len(members), k), members in genetic) for k, members in groups]
    model = TRAITS, [*effects, *curve(HERD, X0, X1)], RESIDUAL, random
    parents, rows = days()
    done = imported(tmp_path, renumbered_file(*model), rows, plain_pedigree(parents))
    assert_coefficients(done, equations(rows, *model, parents), parents, outputs)


def test_fixed_groups_give_a_mean_only_to_a_curve_with_a_constant(tmp_path):
    parents, rows = days(lambda i, role: str(COUNT + 1 + (i > 9)))
    fraction = fractions(parents, False)
    pedigree = [[*row, round(4 * fraction[row[0]] - 1)] for row in plain_pedigree(parents)]
    rest = RESIDUAL, [([0, 1], matrix(4), True)]
    model = TRAITS, curve(ANIMAL, X0, X1), *rest
    done = imported(tmp_path, renumbered_file(*model, "add_an_upg"), rows, pedigree)
    assert_coefficients(done, equations(rows, *model, parents), parents, TWO, shift=True)
    file = renumbered_file(TRAITS, curve(ANIMAL, X1, X2), *rest, "add_an_upg")
    with pytest.raises(InputError, match="has no mean"):
        imported(tmp_path, file, rows, pedigree)


def test_random_regression_reaches_every_effect_of_the_animal(tmp_path):
    parents, rows = days()
    genetic, pe, mpe, pens = matrix(8), matrix(4, 2), matrix(4, 3), matrix(4, 4)
    regression = f"RANDOM_REGRESSION\ndata\nRR_POSITION\n{X0} {X1}\n"
    keywords = f"OPTIONAL\npe mat mpe\n(CO)VARIANCES_PE\n{text(pe)}(CO)VARIANCES_MPE\n{text(mpe)}"
    others = (
        f"EFFECT\n{HERD} {HERD} cross alpha\n{regression}"
        f"EFFECT\n{PEN} 0 cross numer\nRANDOM\ndiagonal\n{regression}(CO)VARIANCES\n{text(pens)}"
    )
    file = instructions(f"{keywords}PED_DEPTH\n0\n{regression}", others, genetic)
    done = imported(tmp_path, file, rows, plain_pedigree(parents))
    effects = [e for within in (ANIMAL, DAM, ANIMAL, DAM, HERD) for e in curve(within, X0, X1)]
    effects += [slope(X0, PEN, 0), slope(X1, PEN, 0)]
    random = [([0, 1, 2, 3], genetic, True), ([4, 5], pe, False), ([6, 7], mpe, False)]
    random += [([10, 11], pens, False)]
    solutions = equations(rows, TRAITS, effects, RESIDUAL, random, parents, inbreeding=True)
    assert_coefficients(done, solutions, parents, BOTH)
    assert "effect11" in written(done)["random"]


def test_recipient_dams_are_traced_like_dams(tmp_path):
    parents, rows = herd(first_recorded=25)
    recipients = {"3": "30", "5": "30", "7": "stray", "8": parents["8"][1], "39": "idle"}
    pedigree = [[*row, recipients.get(row[0]) or 0] for row in plain_pedigree(parents)]
    keywords = (
        f"OPTIONAL\nmat mpe\nFILE_POS\n1 2 3 4 0\nPED_DEPTH\n2\n(CO)VARIANCES_MPE\n{text(MPE)}"
    )
    file = instructions(keywords, genetic=G_MATERNAL)
    done = imported(tmp_path, file, rows, pedigree)
    parents["stray"] = None, None
    kept = pruned(parents, [*pruned(parents, rows, 1).items(), ["30"], ["stray"]], 1)
    rows = [[row[0], recipients.get(row[0]) or row[1], *row[2:]] for row in rows]
    effects = [cross(column) for column in (ANIMAL, DAM, DAM, HERD)]
    random = [([0, 1], G_MATERNAL, True), ([2], MPE, False)]
    solutions = equations(rows, TRAITS, effects, RESIDUAL, random, kept, inbreeding=True)
    assert_solves(done, solutions, kept, 0, 1)
    with pytest.raises(InputError, match="'3' has two different recipient dams"):
        imported(tmp_path, file, rows, [*pedigree, ["3", *parents["3"], "31"]])


@pytest.mark.parametrize(
    ("effects", "outputs"),
    [
        ([cross(ANIMAL)], {"": 0}),
        (curve(ANIMAL, X0, X1), TWO),
        ([cross(ANIMAL), cross(SOME_DAM)], {"": 0, "_maternal_0": 1}),
        ([cross(ANIMAL), cross(AGE)], {"": 0, "_maternal": 1}),
    ],
)
def test_sire_models(effects, outputs, tmp_path):
    parents, rows = days()
    random = [(range(len(effects)), matrix(2 * len(effects)), True)]
    model = TRAITS, [*effects, cross(HERD)], RESIDUAL, random
    done = imported(tmp_path, renumbered_file(*model, "add_sire"), rows, plain_pedigree(parents))
    assert_coefficients(done, equations(rows, *model, parents, sires=True), parents, outputs)
    genetic = written(done)["genetic"]
    assert genetic.get("sire_model", False) == ("maternal" not in genetic)


@pytest.mark.parametrize("random", [[], [([1], PE, False)]])
def test_models_without_a_genetic_effect(random, tmp_path):
    parents, rows = days()
    imported(tmp_path, renumbered_file(*MODEL), rows, plain_pedigree(parents))
    model = TRAITS, [cross(HERD), cross(PEN) if random else slope(X1, None)], RESIDUAL, random
    done = imported(tmp_path, renumbered_file(*model), rows, "")
    assert not (tmp_path / "out/pedigree.parquet").exists()
    solutions = equations(rows, *model, {})
    canonblup.run(done.model, out=tmp_path / "results", tolerance=1e-11)
    table = pl.read_parquet(tmp_path / "results/effects.parquet").filter(effect="effect2")
    expected = [value for key, value in solutions.items() if key[0] == 1]
    np.testing.assert_allclose(sorted(table["estimate"]), sorted(expected), atol=1e-6)


CLASSES = [RESIDUAL, [[9.0, -2.0], [-2.0, 1.0]], [[1.0, 0.0], [0.0, 7.0]]]


def with_options(options, residual=DIAGONAL, **more):
    lines = "".join(f"\nOPTION {option}" for option in options.split(";"))
    return renumbered_file(*MODEL[:2], residual, MODEL[3], **more) + lines


def logs(*values):
    return lambda row: np.diag(np.exp(np.array([1, *row[IN1 - 1 :]]) @ np.reshape(values, (4, 2))))


RESIDUALS = {
    f"hetres_int {HERD} 3;hetres_var classes": lambda row: CLASSES[row[HERD - 1] - 1],
    f"hetres_int {HERD} 4": lambda row: CLASSES[::-1][row[HERD - 1] - 1],
    f"hetres_pos {IN1} {IN1} {IN2} {IN2} {IN3} {IN3};hetres_pol 1 2 .5 .1 3 -1": logs(
        0, 0, 1, 2, 0.5, 0.1, 3, -1
    ),
    f"hetres_pos {IN2} {IN2} {IN3} {IN3};hetres_pol 1 2 .5 .1 2 -1": logs(
        1, 2, 0, 0, 0.5, 0.1, 2, -1
    ),
    f"hetres_pos {X0} {X0};hetres_pol 1 2": lambda row: np.diag(np.exp([0.7071, 1.4142])),
    f"hetres_pos {IN2} {IN2}": lambda row: DIAGONAL,
}


@pytest.mark.parametrize("options", RESIDUALS)
def test_residual_classes(options, tmp_path):
    parents, rows = days()
    (tmp_path / "classes").write_text("".join(map(text, CLASSES)))
    numbered = enumerate([*CLASSES[::-1], RESIDUAL], 1)
    (tmp_path / "hetres").write_text("".join(f"{k} # class\n{text(m)}" for k, m in numbered))
    file = with_options(options, weights=[WEIGHT])
    done = imported(tmp_path, file, rows, plain_pedigree(parents))
    model = *MODEL[:2], RESIDUALS[options], MODEL[3]
    assert_solves(done, equations(rows, *model, parents, weights=[WEIGHT] * 2), parents, 0)
    assert written(done)["residual"]["by"] == "residual_class"


def test_zeros_are_held(tmp_path):
    parents, rows = days()
    genetic = matrix(4) * np.outer([1, 1, 1, 0], [1, 1, 1, 0]) * np.kron(np.eye(2), np.ones((2, 2)))
    effects = [*curve(ANIMAL, X0, X1), cross(PEN), cross(ANIMAL), cross(HERD)]
    random = [([0, 1], genetic, True), ([2], DIAGONAL, False), ([3], PE, False)]
    file = renumbered_file(TRAITS, effects, DIAGONAL, random) + f"\nOPTION hetres_int {HERD} 3"
    model = written(imported(tmp_path, file, rows, plain_pedigree(parents)))
    pairs = [["trait1_0", "trait1_1"], ["trait2_0", "trait1_1"], ["trait2_1", "trait2_1"]]
    assert model["genetic"]["hold"] == pairs
    assert model["residual"]["hold"] == model["random"]["effect3"]["hold"] == [["trait1", "trait2"]]
    assert "hold" not in model["random"]["effect4"]


def genetic_on(first, second, kind="add_animal"):
    effects = [cross(first), cross(second), cross(HERD)]
    return renumbered_file(TRAITS, effects, RESIDUAL, [([0, 1], G_MATERNAL, True)], kind)


REFUSED = {
    "regression of the log": with_options(f"hetres_pos {X1} {X1};hetres_pol 1 1 .1 .1"),
    "column.s. 3 do not mark": with_options(f"hetres_pos {HERD} {HERD};hetres_pol 1 1 .1 .1"),
    "column.s. 17 do not mark": with_options(f"hetres_pos {IN1} {IN1};hetres_pol 1 1"),
    "residuals are correlated. Number": with_options(f"hetres_pos {IN1} {IN1}", RESIDUAL),
    "once for each trait": with_options(f"hetres_pos {IN1} {IN2}"),
    "hetres_pol: there are 3": with_options(f"hetres_pos {IN1} {IN1};hetres_pol 1 1 1"),
    "impossible variance": with_options(f"hetres_pos {ONE} {ONE};hetres_pol 900 1"),
    "needs OPTION hetres_pos": with_options("hetres_pol 1 1"),
    "Keep one of them": with_options(f"hetres_int {HERD} 3;hetres_pos {IN1} {IN1}"),
    "has the classes 1 to 2": with_options(f"hetres_int {HERD} 2"),
    "2 x 2 matrix for each of the 3": with_options(f"hetres_int {HERD} 3;hetres_var pedigree"),
    r"WEIGHT\(S\) differ": with_options(
        f"hetres_int {ONE} 1;hetres_var one", weights=[WEIGHT, WEIGHT2]
    ),
    "unknown sire a number": genetic_on(SOME_DAM, ANIMAL, "add_sire"),
    "must hold animals of the pedigree": genetic_on(ANIMAL, IN3 + 1),
    "Put the direct effect first": genetic_on(DAM, ANIMAL),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_expressed_is_refused_by_name(message, tmp_path):
    parents, rows = days()
    (tmp_path / "one").write_text(text(G))
    rows = [[*row, COUNT + 1] for row in rows if row[DAM - 1]]
    with pytest.raises(InputError, match=message):
        imported(tmp_path, REFUSED[message], rows, plain_pedigree(parents))
    assert not list(tmp_path.glob("out/*"))


def test_test_days_match_the_solutions_that_blupf90_wrote(shared, tmp_path):
    folder = shared / "data/blupf90/test_days"
    done = import_blupf90(folder / "param_mr09b.txt", out=tmp_path)
    values = canonblup.run(done.model, tolerance=1e-11).breeding_values.sort("animal")
    theirs = np.loadtxt(folder / "solutions", skiprows=1)
    for k in range(3):
        np.testing.assert_allclose(
            values[f"trait1_{k}"], theirs[theirs[:, 1] == 7 + k, 3], atol=1e-6
        )


AIREML = [39.296, 72.408, 78.308, 80.611]


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("data/blupf90/residual_classes/aireml2a.txt", AIREML),
        ("data/blupf90/residual_classes/gibbs2.txt", AIREML),
        ("faults/blupf90_zero_covariance/renum.par", [2.273, 0, 0.636, 1.383]),
    ],
)
def test_estimates_match_the_known_fits(file, expected, request, tmp_path):
    ours = file.startswith("faults")
    folder = Path(__file__).parents[1] / "fixtures" if ours else request.getfixturevalue("shared")
    canonblup.reml(import_blupf90(folder / file, out=tmp_path).model, out=tmp_path / "fit")
    estimates = pl.read_parquet(tmp_path / "fit/components.parquet")["covariance"]
    np.testing.assert_allclose(estimates, expected, atol=1e-3)


def test_a_slightly_asymmetric_covariance_is_averaged_with_a_note(shared, tmp_path):
    found = import_blupf90(shared / "data/blupf90/renum/rrm/renum.rrm.1.txt", out=tmp_path)
    assert sum("is not symmetric" in note for note in found.notes) == 2
    assert "0.1053" in found.model.read_text()
