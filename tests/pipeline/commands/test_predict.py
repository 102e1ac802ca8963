"""Breeding values of newly genotyped animals, from the effects of markers."""

import json
import shutil
from pathlib import Path

import genotype_files
import numpy as np
import polars as pl
import pytest
from genotyped import drop_genes, genotyped, marker_list, write_genotypes
from tiers import cases, slow

import canonblup
from canonblup import InputError
from populations import in_order

MARKERS = marker_list(150)
TRAITS = ["y1", "y2"]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    people = genotyped(folder, 1, ["gaps"])
    people.model["index"] = {"weights": {"y2": -0.5, "y1": 2.0}}
    return folder / "out", people.run(out=folder / "out")


def newcomers(count=12):
    random = np.random.default_rng(7)
    counts = random.integers(3, size=(count, len(MARKERS)))
    counts[random.random(counts.shape) < 0.02] = -1
    return [f"new{i}" for i in range(count)], counts


def by_definition(evaluation, counts):
    markers = evaluation.markers
    centred = np.where(counts < 0, 0, counts - 2 * markers["frequency"].to_numpy())
    means = [evaluation.summary["genotypes"]["means"][trait] for trait in TRAITS]
    return means + centred @ markers.select(TRAITS).to_numpy()


def assert_values(prediction, evaluation, names, counts):
    table = prediction.breeding_values
    assert table["animal"].to_list() == names
    np.testing.assert_allclose(table.select(TRAITS), by_definition(evaluation, counts), atol=1e-10)
    rates = (counts >= 0)[:, evaluation.markers["used"].to_numpy()].mean(axis=1)
    np.testing.assert_allclose(table["call_rate"], rates, atol=1e-14)


@pytest.mark.parametrize(
    ("features", "keys"),
    [
        (["gaps", "maternal", "groups"], {}),
        (["gaps", "metafounders"], {}),
        (["gaps"], {"frequencies": 0.5, "tune": False}),
        (["genetic_curve", "maternal_curve", "group_by"], {}),
    ],
    ids=str,
)
def test_without_a_polygenic_part_it_gives_the_run_s_own_values(features, keys, tmp_path):
    people = genotyped(tmp_path, 1, features, polygenic=0.0, **keys)
    people.model |= {"base": {"column": "born", "value": 2001}, "index": {"weights": {"y2": 3.0}}}
    evaluation = people.run(tolerance=1e-11)
    table = canonblup.predict(evaluation, tmp_path / "genotypes.bed").breeding_values
    own = evaluation.breeding_values.filter("genotyped").drop("inbreeding", "genotyped")
    assert (table.columns, table.height) == ([*own.columns, "call_rate"], own.height)
    own, deviations = in_order(own, table["animal"]), evaluation.summary["genetic_sd"]
    for name, deviation in (deviations | {"index": 3 * deviations["y2"]}).items():
        assert (table[name] - own[name]).abs().max() < 1e-6 * deviation


@pytest.mark.parametrize("features", [["groups", "maternal"], ["fixed_groups"]], ids=str)
def test_with_one_it_keeps_the_mean(features, tmp_path):
    people = genotyped(tmp_path, 1, features)
    people.model["base"] = {"column": "born", "value": 2000}
    evaluation = people.run()
    table = canonblup.predict(evaluation, tmp_path / "genotypes.bed").breeding_values
    own = in_order(evaluation.breeding_values, table["animal"])
    for name, deviation in evaluation.summary["genetic_sd"].items():
        assert abs(table[name].mean() - own[name].mean()) < 1e-10 * deviation


@pytest.mark.parametrize("ending", ["bed", "ped", "raw", "vcf.gz"])
def test_any_format_order_and_counted_allele(ending, results, tmp_path, monkeypatch):
    monkeypatch.setattr("canonblup.stages.predict.scoring._BLOCK_CALLS", 250)
    monkeypatch.setattr("canonblup.stages.predict.scoring._IN_MEMORY", 100)
    (folder, evaluation), (names, counts) = results, newcomers()
    order = np.random.default_rng(0).permutation(len(MARKERS))
    markers = [(m, b, a) if k % 2 else (m, a, b) for k, (m, a, b) in enumerate(MARKERS)]
    turned = np.where((np.arange(len(MARKERS)) % 2 == 1) & (counts >= 0), 2 - counts, counts)
    markers = [("novel", "A", "C"), *(markers[k] for k in order)]
    turned = np.column_stack([np.ones(len(names), int), turned[:, order]])
    genotype_files.write(tmp_path / f"a.{ending}", names[:1], markers, turned[:1])
    genotype_files.write(tmp_path / f"b.{ending}", names[1:], markers, turned[1:])
    prediction = canonblup.predict(folder, tmp_path)
    assert_values(prediction, evaluation, names, counts)
    (warning,) = prediction.summary["warnings"]
    assert "Give their parents with --pedigree" in warning


def test_what_is_left_out_is_listed(results, tmp_path):
    (folder, evaluation), (names, counts) = results, newcomers()
    absent, foreign = np.flatnonzero(evaluation.markers["used"])[:2]
    markers = [*MARKERS]
    markers[foreign] = (f"m{foreign}", "X", "Y")
    del markers[absent]
    counts[3, ::2] = counts[5, 10:16] = -1
    genotype_files.write(tmp_path / "a.bed", names, markers, np.delete(counts, absent, 1))
    again = np.array([counts[5] % 3, np.where(np.arange(len(MARKERS)) < 30, -1, counts[0])])
    genotype_files.write(tmp_path / "b.vcf", ["new5", "new0"], MARKERS, again)
    prediction = canonblup.predict(folder, [tmp_path / "a.bed", tmp_path / "b.vcf"])

    counts[:, [absent, foreign]] = -1
    kept = [k for k in range(len(names)) if k not in (3, 5)]
    rows = np.vstack([counts[kept], again[:1]])
    assert_values(prediction, evaluation, [*(names[k] for k in kept), "new5"], rows)
    assert [(f[-5:], a, r.split(":")[0]) for f, _, a, r in prediction.problems[:4].rows()] == [
        ("a.bed", None, "alleles cannot be matched"),
        ("a.bed", "new5", "animal is genotyped twice"),
        ("b.vcf", "new0", "animal is genotyped twice"),
        ("a.bed", "new3", "genotype has a low call rate"),
    ]
    unmatched, lacking, _, poor, *_ = prediction.summary["warnings"]
    assert f"'m{foreign}' has X/Y" in unmatched
    assert f"'m{absent}'" in lacking
    assert "'new3'" in poor


def test_blupf90_files_with_a_map(tmp_path, cli):
    people = genotyped(tmp_path, 1, ["gaps"])
    old = np.array(list(people.genotypes.values()))
    path = genotype_files.write(tmp_path / "old.txt", list(people.genotypes), MARKERS, old)
    people.model["genotypes"] = {"path": str(path), "map": str(tmp_path / "old.map.txt")}
    people.model["index"] = {"weights": {"y2": -0.5, "y1": 2.0}}
    evaluation, (names, counts) = people.run(out=tmp_path / "run"), newcomers()
    genotype_files.write(tmp_path / "new.txt", names, MARKERS[::-1], counts[:, ::-1])
    with pytest.raises(InputError, match="none of its markers.*Give its map"):
        canonblup.predict(evaluation, tmp_path / "new.txt")

    done = cli(
        "predict", "run", "new.txt", "--map", "new.map.txt", "--out", "new", "--csv", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert "Predicted 12 animals" in done.stdout
    table = pl.read_csv(tmp_path / "new/breeding_values.csv")
    assert table.columns == ["animal", *TRAITS, "index", "call_rate"]
    expected = by_definition(evaluation, counts) @ [[1, 0, 2], [0, 1, -0.5]]
    np.testing.assert_allclose(table.select(*TRAITS, "index"), expected, atol=1e-10)
    assert len(json.loads((tmp_path / "new/summary.json").read_text())["files"]) == 4


def test_a_prediction_replaces_the_last_even_among_its_genotypes(results, tmp_path):
    (folder, evaluation), (names, counts) = results, newcomers()
    genotype_files.write(tmp_path / "a.bed", names, MARKERS, counts)
    canonblup.predict(folder, tmp_path, tmp_path / "out", csv=True)
    again = canonblup.predict(evaluation, tmp_path, tmp_path / "out")
    assert pl.read_parquet(tmp_path / "out/breeding_values.parquet").equals(again.breeding_values)
    assert not list(tmp_path.glob("out/*.csv"))


@slow
def test_on_s3(results, s3, bucket, tmp_path):
    (folder, evaluation), (names, counts) = results, newcomers()
    genotype_files.write(tmp_path / "a.bed", names, MARKERS, counts)
    for file in (*tmp_path.iterdir(), folder / "summary.json", *folder.glob("*.parquet")):
        s3.pipe_file(
            f"{bucket}/{'new' if file.stem == 'a' else 'run'}/{file.name}", file.read_bytes()
        )
    prediction = canonblup.predict(f"{bucket}/run", f"{bucket}/new/*.bed", f"{bucket}/out")
    assert_values(prediction, evaluation, names, counts)
    published = pl.read_parquet(s3.cat_file(f"{bucket}/out/breeding_values.parquet"))
    assert published.equals(prediction.breeding_values)


def test_refusals(results, tmp_path):
    (folder, evaluation), (names, counts) = results, newcomers()

    def file(name, markers=MARKERS, calls=counts):
        return genotype_files.write(tmp_path / name, names, markers, calls[:, : len(markers)])

    good, out = file("good.bed"), tmp_path / "out"
    plain = genotyped(tmp_path, 1, ["gaps"], markers=0).run(out=tmp_path / "plain")
    (tmp_path / "other").mkdir()
    (tmp_path / "other/summary.json").write_text("[1]")
    renamed = [(f"x{name}", a, b) for name, a, b in MARKERS]
    before = (folder / "summary.json").read_bytes()
    for message, arguments in {
        "plain has no effects of markers": (tmp_path / "plain", good, out),
        "the evaluation has no effects of markers": (plain, good, out),
        "there is no summary.json": (tmp_path / "nowhere", good, out),
        "good.bed: there is no summary.json": (good, folder, out),
        "not as canonblup wrote it": (tmp_path / "other", good, out),
        "holds the results to predict from": (folder, good, f"{folder}/"),
        "holds another command's results": (evaluation, good, folder),
        "canonblup did not write": (folder, good, tmp_path / "other"),
        "is not a folder": (folder, good, good),
        "no file found": (folder, tmp_path / "lost.bed", out),
        r"few.bed: only \d+ of the .* min_call_rate": (folder, file("few.bed", MARKERS[:70]), out),
        "none of its markers": (folder, file("renamed.bed", renamed), out),
        "names no alleles": (folder, file("bare.txt"), out),
        "no sample has the call rate": (
            folder,
            file("gaps.bed", calls=counts - (counts == 0)),
            out,
        ),
    }.items():
        with pytest.raises(InputError, match=message):
            canonblup.predict(*arguments)
    assert not out.exists()
    assert (folder / "summary.json").read_bytes() == before


def with_calves(people, folder, count=8):
    """Takes the youngest genotyped animals without offspring out of the genotypes and the records.
    Returns their file, and their rows of the pedigree."""
    parents = {row.get(role) for row in people.pedigree for role in ("sire", "dam", "mgs")}
    sound = [name for name, calls in people.genotypes.items() if (calls < 0).mean() < 0.1]
    calves = [name for name in sound if name not in parents][-count:]
    counts = np.array([people.genotypes.pop(name) for name in calves])
    write_genotypes(people, folder / "genotypes.bed")
    people.records = [record for record in people.records if record["animal"] not in calves]
    file = genotype_files.write(folder / "calves.bed", calves, marker_list(counts.shape[1]), counts)
    return file, [row for row in people.pedigree if row["animal"] in calves]


@cases(
    ("features", "keys"),
    [
        (["gaps", "maternal", "groups"], {"frequencies": 0.5, "tune": True}),
        (["fixed_groups"], {}),
        (["genetic_curve", "metafounders"], {}),
    ],
    quick=[0],
    ids=str,
)
def test_with_a_polygenic_part_too_it_gives_the_run_s_own_values(features, keys, tmp_path):
    people = genotyped(tmp_path, 1, features, polygenic=0.3, **keys)
    people.model |= {
        "base": {"column": "born", "value": 2001},
        "indexes": {"merit": {"weights": {"y1": 1.0, "y2": 3.0}}},
        "scale": {"reverse": ["y2"]},
    }
    evaluation = people.run(reliability="exact")
    table = canonblup.predict(evaluation, tmp_path / "genotypes.bed").breeding_values
    own = in_order(evaluation.breeding_values, table["animal"]).drop("inbreeding", "genotyped")
    assert sorted(table.columns) == sorted([*own.columns, "call_rate"])
    for column in own.drop("animal"):
        np.testing.assert_allclose(table[column.name], column, atol=1e-5 * column.abs().max())


@cases(
    "features",
    [["groups"], ["group_by", "maternal"], ["grandsire_pedigree", "groups"], ["fixed_groups"]],
    quick=[0],
    ids=str,
)
def test_without_a_part_for_the_markers_calves_get_the_pedigree_s_values(features, tmp_path):
    """Whether the run's pedigree had them, or --pedigree has them and their young parents."""
    people = genotyped(tmp_path, 2, features, markers=300, polygenic=1.0)
    file, rows = with_calves(people, tmp_path)
    third = "mgs" if "grandsire_pedigree" in features else "dam"
    rows[0][third] = "G1" if "group_by" not in features else None
    young = {"animal": "young", "sire": rows[1]["sire"], third: rows[2][third], "born": 2002}
    rows[1]["sire"] = "young"
    people.pedigree.append(young)
    whole = people.run(tolerance=1e-11)
    people.pedigree = [row for row in people.pedigree if row not in [*rows, young]]
    given = pl.DataFrame([*rows, young])
    for evaluation, pedigree in ((whole, None), (people.run(tolerance=1e-11), given)):
        prediction = canonblup.predict(evaluation, file, pedigree=pedigree)
        table = prediction.breeding_values
        expected = in_order(whole.breeding_values, table["animal"])
        for name, deviation in whole.summary["genetic_sd"].items():
            assert (table[name] - expected[name]).abs().max() < 1e-5 * deviation
        assert (table.height, prediction.summary["warnings"]) == (len(rows), [])


@pytest.mark.parametrize("drop", [False, True])
def test_parentage_and_identity_are_checked(drop, tmp_path):
    people = genotyped(tmp_path, 1, [], markers=500, drop_conflicts=drop)
    drop_genes(people, 500, 1, share=1.0)
    file, rows = with_calves(people, tmp_path)
    evaluation = people.run()
    sound = canonblup.predict(evaluation, file).summary
    assert (sound["conflicts"], sound["warnings"]) == (0, [])
    assert sound["parents_checked"] > 10

    calf, sire = rows[0]["animal"], next(row["sire"] for row in rows if row["sire"])
    strange = np.random.default_rng(0).binomial(2, evaluation.markers["frequency"])
    again = [people.genotypes[sire], strange]
    genotype_files.write(tmp_path / "more.bed", ["copy", "a2"], marker_list(500), np.array(again))
    given = pl.DataFrame({"animal": [calf, "copy"], "sire": ["a0", sire], "dam": ["0", "ghost"]})
    found = canonblup.predict(evaluation, [file, tmp_path / "more.bed"], pedigree=given)
    listed = {(animal, reason.split(":")[0]) for *_, animal, reason in found.problems.rows()}
    assert listed >= {
        (calf, "parentage conflict"),
        ("copy", "likely duplicate genotype"),
        ("a2", "samples with one ID are not one animal"),
    }
    assert (calf in found.breeding_values["animal"]) != drop
    for text in ("have other parents in data frame", "such as 'ghost', are not in the run"):
        assert text in " ".join(found.summary["warnings"])
    loop = pl.DataFrame({"animal": ["copy", "x"], "sire": ["x", "copy"], "dam": "0"})
    with pytest.raises(InputError, match="a loop among the ancestors of 'copy'"):
        canonblup.predict(evaluation, tmp_path / "more.bed", pedigree=loop)


def test_results_of_the_first_releases_serve_as_they_did(results, tmp_path):
    (folder, evaluation), (names, counts) = results, newcomers()
    names[0] = evaluation.breeding_values["animal"][0]
    summary = json.loads((folder / "summary.json").read_text())
    del summary["prediction"], summary["indexes"]
    summary["files"] = ["breeding_values.parquet", "markers.parquet"]
    for name in summary["files"]:
        shutil.copy(folder / name, tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(summary))
    file = genotype_files.write(tmp_path / "a.bed", names, MARKERS, counts)
    prediction = canonblup.predict(tmp_path, file)
    assert_values(prediction, evaluation, names, counts)
    assert prediction.breeding_values.columns == ["animal", *TRAITS, "index", "call_rate"]
    assert prediction.summary["warnings"] == []


def predicted_and_next(folder, polygenic, before=None, after=None, **sizes):
    """The run, the young cohort's prediction from it, and their rows in the next run."""
    model = Path(canonblup.simulate(**sizes, traits=2, out=folder))
    model.write_text(model.read_text() + f"polygenic = {polygenic}\n")
    young, run = folder / "young", canonblup.run(model, reliability=before)
    found = canonblup.predict(run, young / "genotypes.bed", pedigree=young / "pedigree.parquet")
    for file in young.glob("genotypes.*"):
        shutil.copy(file, folder / "genotypes")
    shutil.copy(young / "pedigree.parquet", folder / "pedigree")
    table, following = found.breeding_values, canonblup.run(model, reliability=after)
    return run, table, in_order(following.breeding_values, table["animal"])


def test_the_records_of_dams_without_genotypes_reach_their_calves(tmp_path):
    run, table, after = predicted_and_next(tmp_path, 0.05, animals=4000, genotyped=500)
    for name in run.summary["genetic_sd"]:
        assert np.corrcoef(table[name], after[name])[0, 1] > 0.975


@slow
@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_calves_keep_their_values_and_reliabilities_at_the_next_run(method, tmp_path):
    sizes = {"animals": 3600, "genotyped": 1500}
    run, table, after = predicted_and_next(tmp_path, 0.3, method, "exact", **sizes)
    for name, deviation in run.summary["genetic_sd"].items():
        assert np.corrcoef(table[name], after[name])[0, 1] > 0.995
        assert abs(table[name].mean() - after[name].mean()) < 0.05 * deviation
        assert (table[f"{name}_reliability"] - after[f"{name}_reliability"]).abs().mean() < 0.03
