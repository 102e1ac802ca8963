"""Imported genotypes give the H that the parameter file's options define."""

import tomllib

import numpy as np
import pytest
from blupf90_equations import renumbered_file, text
from genotyped import drop_genes

import canonblup
import dense
from canonblup import InputError, import_blupf90
from canonblup.io.blupf90 import columns
from canonblup.io.model.reading import load_model
from canonblup.job.job import open_job
from canonblup.job.options import Options
from canonblup.solvers.genomic.dense import correction
from canonblup.stages.prepare.quality import streamed
from canonblup.stages.prepare.stages import prepare
from populations import in_order, population

MARKERS = 90
FREQUENCIES = np.linspace(0.2, 0.7, MARKERS)


def options(given):
    return "".join(f"\nOPTION {option}" for option in given.split("; ") if option)


def instructions(given="", keywords="PED_DEPTH\n0"):
    return (
        "DATAFILE\ndata\nTRAITS\n2\nRESIDUAL_VARIANCE\n2\nEFFECT\n3 cross alpha\nEFFECT\n"
        f"1 cross alpha\nRANDOM\nanimal\nFILE\npedigree\nSNP_FILE\nsnp\n{keywords}\n"
        f"(CO)VARIANCES\n1{options(given)}"
    )


def renumbered(given="SNP_file snp", kind="add_animal"):
    effects = [([3], "cross", None), ([1], "cross", None)]
    return renumbered_file([2], effects, [[2]], [([1], [[1]], True)], kind) + options(given)


class Herd:
    """The youngest animals have genotypes, but no records."""

    def __init__(self, folder):
        self.folder, self.people = folder, population(4, traits=1, animals=50)
        people = self.people
        people.records = [r for r in people.records if int(r["animal"][1:]) < 40]
        people.model |= {"fixed": {"herd": {}}, "genetic": {"covariance": [[1.0]]}}
        people.model["residual"] = {"covariance": [[2.0]]}
        drop_genes(people, MARKERS, 4)
        self.write()

    def write(self, name=lambda animal: animal or 0, **replaced):
        people = self.people
        files = {
            "data": [[name(r["animal"]), r["y1"], r["herd"] + 1] for r in people.records],
            "pedigree": [[name(r[k]) for k in ("animal", "sire", "dam")] for r in people.pedigree],
            "snp": [
                [f" {animal:5}", "".join(np.array(list("0125"))[counts])]
                for animal, counts in people.genotypes.items()
            ],
            "snp_XrefID": [[name(animal), animal] for animal in people.genotypes],
            "freqdata": list(enumerate(FREQUENCIES, 1))[::-1],
            "map": [["CHR", "POS", "SNP_ID"], *([1, k, f"m{k}"] for k in range(MARKERS))],
        }
        for file, rows in files.items():
            (self.folder / file).write_text(text(replaced.get(file, list)(rows)))

    def imported(self, parameters):
        (self.folder / "par").write_text(parameters)
        return import_blupf90(self.folder / "par", out=self.folder / "out")

    def error(self, done, name=str, **keys):
        self.people.model["genotypes"] = keys
        values, reference = (
            canonblup.run(done.model, tolerance=1e-11).breeding_values,
            self.people.dense(),
        )
        found = in_order(values, list(map(name, reference.animals)))["trait1"].to_numpy()
        return np.abs(found - reference.solve()[0][:, 0]).max()


@pytest.fixture
def herd(tmp_path):
    return Herd(tmp_path)


def number(animal):
    return 50 - int(animal[1:]) if animal else 0


@pytest.mark.parametrize(
    ("given", "keys"),
    [
        ("", {}),
        ("AlphaBeta 0.8 0.2; tunedG 0; TauOmega 1.0 1.0", {"polygenic": 0.2, "tune": False}),
        (
            "whichfreq 1; whichScale 2; AlphaBeta .3 .7; chrinfo map",
            {"frequencies": 0.5, "polygenic": 0.7},
        ),
        ("whichfreq 1; whichfreqScale 1; tunedG 0", {"frequencies": 0.5, "tune": False}),
        ("minfreq .2; callrate .5; callrateAnim .5", {"min_frequency": 0.2, "min_call_rate": 0.5}),
        ("no_quality_control; saveG all", {"min_frequency": 0, "min_call_rate": 0}),
        ("whichfreq 0; AlphaBeta .3 .7; map_file map", {"frequencies": "table", "polygenic": 0.7}),
        (
            "whichfreq 0; FreqFile freqdata; whichfreqScale 0; tunedG 0",
            {"frequencies": "table", "tune": False},
        ),
    ],
    ids=str,
)
def test_the_options_that_define_g(given, keys, herd, tmp_path):
    if keys.get("frequencies") == "table":
        keys = keys | {"frequencies": str(tmp_path / "p.csv")}
        np.savetxt(tmp_path / "p.csv", np.c_[FREQUENCIES, FREQUENCIES], delimiter=",", header="p")
    assert herd.error(herd.imported(instructions(given)), **keys) < 1e-6


def test_genotyped_animals_survive_pruning_and_odd_ids(herd, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK", 500)
    people = herd.people
    people.genotypes["NA"] = next(iter(people.genotypes.values()))[::-1] % 3
    herd.write()
    done = herd.imported(instructions(keywords="PED_DEPTH\n1"))
    kept = {*people.genotypes, *(record["animal"] for record in people.records)}
    kept |= {
        row[role] for row in people.pedigree if row["animal"] in kept for role in ("sire", "dam")
    }
    people.pedigree = [
        row | {role: None for role in ("sire", "dam") if row[role] not in kept}
        for row in people.pedigree
        if row["animal"] in kept
    ]
    assert done.animals == len(people.pedigree) + 1 < 51
    assert herd.error(done, lambda animal: animal.replace("NA", "(NA)")) < 1e-6
    assert any("genotyped animals have no row" in note for note in done.notes)


@pytest.mark.parametrize("files", ["snp", "snp snp_XrefID"])
def test_a_renumbered_file_goes_by_its_cross_reference(files, herd, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK", 500)
    herd.write(number)
    done = herd.imported(renumbered(f"SNP_file {files}"))
    assert herd.error(done, lambda animal: str(number(animal))) < 1e-6
    assert any("leave inbreeding out" in note for note in done.notes)


def test_notes_and_a_later_import_without_genotypes(herd, tmp_path):
    def drops(given):
        model = herd.imported(instructions(given)).model
        return tomllib.loads(model.read_text())["genotypes"]["drop_conflicts"]

    assert [drops(o) for o in ("", "verify_parentage 1", "no_quality_control")] == [
        True,
        False,
        False,
    ]
    notes = " ".join(herd.imported(instructions("saveGInverse; plotpca; map_file map")).notes)
    assert ("saveGInverse is left out" in notes, "plotpca is left out" in notes) == (True, True)
    assert "leave inbreeding out" not in notes
    done = herd.imported(instructions("tunedG 4").replace("SNP_FILE\nsnp\n", ""))
    assert "OPTION tunedG is left out, since there are no genotypes." in done.notes
    assert not list(tmp_path.glob("out/imported_*"))


@pytest.mark.parametrize(
    "given",
    [
        *("AlphaBeta 0.9 0.05", "AlphaBeta 0.9", "GammaDelta 0.01 0", "TauOmega 1 0.7", "whichG 2"),
        *("tunedG 4", "tunedG 9 0.1 0.9", "whichfreq 1; tunedG 0", "whichScale 2; tunedG 0"),
        *("callrateAnim 0.8", "minfreq 5", "minfreq 0.1; minfreq 0.2", "hwe", "excludeCHR 30"),
        *("weightedG w", "readGInverse", "apy 1 core", "map_file lost", "QMSim"),
        "no_quality_control; whichfreq 1; whichfreqScale 1; tunedG 0",
    ],
)
def test_options_that_cannot_be_matched_are_refused_by_name(given, herd, tmp_path):
    with pytest.raises(
        InputError, match=rf"par, line \d+: OPTION {given.replace(';', '').split()[0]}: "
    ):
        herd.imported(instructions(given))
    assert not list(tmp_path.glob("out/*"))


FAULTS = {
    "snp, line 1: .* but not so in .*snp_XrefID": {"snp_XrefID": lambda rows: rows[::-1]},
    "but not so in": {"snp_XrefID": lambda rows: rows[:-1]},
    r"snp_XrefID lists \d+ animals": {"snp": lambda rows: rows[:-1]},
    "snp_XrefID, line 1: .* without a row": {"snp_XrefID": lambda rows: [[99, "a"], *rows]},
    "snp, line 3: the line has 89 call": {
        "snp": lambda r: [r[0], [], [r[1][0], r[1][1][1:]], *r[2:]]
    },
    "snp, line 1: .* nothing between": {"snp": lambda rows: [[a, *calls] for a, calls in rows]},
    "'3.00'.* cannot be read": {"snp": lambda rows: [[a, "3.00" * MARKERS] for a, _ in rows]},
    "map has 89 marker": {"map": lambda rows: rows[:-1]},
    "freqdata: 1 marker.* number 90": {"freqdata": lambda rows: rows[1:]},
    "has a row already": {"freqdata": lambda rows: rows * 2},
    "numbered 1 to 90": {"freqdata": lambda rows: [[91, 0.5], *rows]},
    "which is no frequency": {"freqdata": lambda rows: [[k, 100 * p] for k, p in rows]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_files_are_refused(message, herd):
    herd.write(number, **FAULTS[message])
    with pytest.raises(InputError, match=message):
        herd.imported(renumbered("SNP_file snp; whichfreq 0; map_file map"))


def test_models_that_cannot_take_the_genotypes(herd):
    herd.write(lambda animal: animal or -1)
    with pytest.raises(InputError, match="SNP_FILE: .* unknown parent groups"):
        herd.imported(instructions(keywords="UPG_TYPE\nin_pedigrees"))
    with pytest.raises(InputError, match="SNP_file: genotypes need an animal effect"):
        herd.imported(renumbered(kind="add_sire"))


def test_the_examples(shared, tmp_path):
    folder = shared / "data/blupf90"
    done = import_blupf90(folder / "genomic_test_days/renum.ss.mltdm.rrm.1.txt", out=tmp_path)
    assert canonblup.run(done.model).summary["genotypes"]["samples"] == 9
    done = import_blupf90(folder / "genomic/renum.par", out=tmp_path)
    facts = canonblup.run(done.model).summary["genotypes"]
    assert (facts["animals"], facts["markers"], facts["conflicts"]) == (1500, 3000, 0)


def test_the_inverse_of_g_is_that_of_pregsf90(shared, tmp_path):
    folder = shared / "data/blupf90/g_inverse"
    (tmp_path / "data").write_text(text([k, k, 1] for k in range(1, 16)))
    file = renumbered(f"SNP_file {folder}/snp6.txt; tunedG 0; no_quality_control", "add_an_upginb")
    (tmp_path / "par").write_text(file.replace("pedigree", str(folder / "renadd02.ped")))
    done = import_blupf90(tmp_path / "par", out=tmp_path / "out")
    with open_job(load_model(done.model), Options(), None, None) as job:
        data = prepare(job)
        step, rows = data.genotypes.step, len(data.animals.code)
        ours = correction(step, streamed(job, data.genotypes.tiles), rows)[0].toarray()

    pedigree = np.loadtxt(folder / "renadd02.ped", int, usecols=range(3)).tolist()
    animals, a, _ = dense.relationships({k: (s or None, d or None) for k, s, d in pedigree})
    typed = [animals.index(k) for k in np.loadtxt(folder / "snp6.txt_XrefID", int, usecols=0)]
    ours = ours[np.ix_(*[step.core.genotyped] * 2)] + np.linalg.inv(a[np.ix_(typed, typed)])
    assert np.abs(ours - np.loadtxt(folder / "Gi.txt")).max() < 1e-6


def test_options_without_values_or_effect_are_imported(tmp_path):
    Herd(tmp_path)
    idle = ["check_levels", "stdresidual", "createG 0", "include_effects 2"]
    text = instructions("; ".join(["minfreq", "callrate", "missingAIPL", *idle]))
    diagonal = (
        "EFFECT\n3 cross alpha\nRANDOM\ndiagonal\nFILE\npedigree\n(CO)VARIANCES\n1\nEFFECT\n1"
    )
    (tmp_path / "par").write_text(text.replace("EFFECT\n1", diagonal))
    lines = (tmp_path / "snp").read_text().splitlines()
    (tmp_path / "snp").write_text("".join(f"{line[:-2]}34\n" for line in lines))
    converted = import_blupf90(tmp_path / "par", out=tmp_path / "out")
    keys, notes = tomllib.loads(converted.model.read_text())["genotypes"], " ".join(converted.notes)
    assert (keys["min_frequency"], keys["min_call_rate"]) == (0.05, 0.9)
    assert all(f"OPTION {option} is left out" in notes for option in idle)
    assert "a diagonal effect has no pedigree" in notes
    assert canonblup.run(converted.model).markers["call_rate"][-2:].to_list() == [0, 0]
