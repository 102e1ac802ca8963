"""Random sequences of updates to a lake: each rerun must equal a cold run."""

import shutil

import numpy as np
import pytest
import tomli_w
from genotyped import genotyped, write_genotypes
from stopping import stopped_at
from stores import stored_files
from tiers import cases, slow

import canonblup
from populations import covariance, population

SHAPES = [
    ["gaps"],
    ["gaps", "maternal", "groups", "random"],
    ["repeated", "permanent", "weights", "group_by"],
    ["trait_effects", "covariates", "lacking", "gaps"],
    ["fixed_groups", "gaps"],
    ["confounded", "trait_effects", "singular", "random", "gaps"],
]


class Lake:
    """A population whose rows each belong to a file."""

    def __init__(self, folder, seed, features):
        self.folder, self.random = folder, np.random.default_rng(seed)
        self.herd, self.options = population(seed, features, animals=40), {}
        for row in self.herd.pedigree + self.herd.records:
            row["file"] = int(self.random.integers(3))

    def pick(self, items):
        return items[self.random.integers(len(items))]

    def write(self):
        model = self.herd.copy().model
        for table, frame in self.herd.frames().items():
            shutil.rmtree(self.folder / table, ignore_errors=True)
            for (file,), rows in frame.group_by("file"):
                path = self.folder / table / f"file={file}" / "rows.csv"
                path.parent.mkdir(parents=True)
                rows.drop("file").write_csv(path)
            model[table]["path"] = table
        (self.folder / "model.toml").write_text(tomli_w.dumps(model))

    def run(self, **options):
        self.write()
        return canonblup.run(self.folder / "model.toml", **self.options, **options)

    def _record(self, **fields):
        row = self.pick(self.herd.records) | fields
        scaled = {t: row[t] and row[t] * self.random.normal(1, 0.05) for t in ("y1", "y2")}
        self.herd.records.append(row | scaled)

    def add_file(self):
        file = int(self.random.integers(3, 1000))
        for _ in range(4):
            self._record(file=file, animal=self.pick(self.herd.pedigree)["animal"])

    def add_levels(self):
        level = int(self.random.integers(100, 1000))
        for _ in range(3):
            self._record(herd=level, litter=f"l{level}", pen=f"p{level % 5}", file=0)

    def add_animals(self):
        newest = max(int(row["animal"][1:]) for row in self.herd.pedigree)
        for number in range(newest + 1, newest + 4):
            sire, dam = (self.pick(self.herd.pedigree)["animal"] for _ in range(2))
            row = {"animal": f"a{number}", "sire": sire, "dam": dam, "born": 2003}
            self.herd.pedigree.append(row | {"file": int(self.random.integers(5))})
            self._record(animal=row["animal"])

    def remove_animal(self):
        """It stays as a founder if it has offspring or records."""
        if self.herd.model["pedigree"].get("group_variance") != "fixed":  # or none is unique
            self.herd.pedigree.remove(self.pick(self.herd.pedigree))

    def correct_record(self):
        self.pick(self.herd.records)["y1"] = self.pick(self.herd.records)["y1"]
        self.pick(self.herd.records)["herd"] = self.pick(self.herd.records)["herd"]

    def delete_records(self):
        herd = self.pick(self.herd.records)["herd"]
        self._keep([row for row in self.herd.records if row["herd"] != herd])

    def delete_file(self):
        file = self.pick(self.herd.records)["file"]
        self._keep([row for row in self.herd.records if row["file"] != file])

    def _keep(self, records):
        self.herd.records = records if len(records) > 20 else self.herd.records[1:]

    def correct_parent(self):
        row = self.pick([row for row in self.herd.pedigree if int(row["animal"][1:]) > 5])
        row[self.pick(["sire", "dam"])] = f"a{self.random.integers(int(row['animal'][1:]))}"

    def new_covariances(self):
        for section in ("genetic", "residual"):
            units = np.sqrt(np.diag(self.herd.model[section]["covariance"]))
            self.herd.model[section]["covariance"] = covariance(self.random, units)

    def change_fixed(self):
        fixed, name = self.herd.model["fixed"], self.pick(["season", "herd", "age"])
        if fixed.pop(name, None) is None:
            fixed[name] = {"covariate": name} if name == "age" else {}

    def change_random(self):
        if self.herd.model["random"].pop("litter", None) is None:
            residual = np.array(self.herd.model["residual"]["covariance"])
            self.herd.model["random"]["litter"] = {"covariance": (residual / 3).tolist()}

    def change_inbreeding(self):
        self.herd.model["pedigree"]["inbreeding"] ^= True

    def change_options(self):
        choices = {
            "method": ["pcg", "block", "pcg"],
            "trait_models": ["constraints", "blocks", "duplication"],
            "reduced": [False, True],
            "chunk_rows": [None, 6, 16],
        }
        self.options = {name: self.pick(values) for name, values in choices.items()}


UPDATES = [
    Lake.add_file,
    Lake.add_levels,
    Lake.add_animals,
    Lake.remove_animal,
    Lake.correct_record,
    Lake.delete_records,
    Lake.delete_file,
    Lake.correct_parent,
    Lake.new_covariances,
    Lake.change_fixed,
    Lake.change_random,
    Lake.change_inbreeding,
    Lake.change_options,
]


def assert_same(herd, rerun, cold):
    """Each may be 0.001 genetic SD from the exact solution."""
    assert herd.error(rerun.breeding_values) < 1e-3
    found = rerun.breeding_values
    assert found["animal"].equals(cold.breeding_values["animal"])
    change = (found.drop("animal") - cold.breeding_values.drop("animal")).drop("inbreeding")
    assert np.abs(change.to_numpy() / herd.deviations()).max() < 2e-3

    keys = ["effect", "level", "trait"]
    effects, expected = rerun.effects, cold.effects
    assert effects.select(keys).equals(expected.select(keys))
    units = np.sqrt(np.diag(herd.model["residual"]["covariance"])) + herd.deviations()[:2]
    unit = effects["trait"].str.head(2).replace_strict(["y1", "y2"], units)
    apart = (effects["estimate"] - expected["estimate"]).abs() / unit
    assert apart.max() < 0.01, effects.with_columns(cold=expected["estimate"]).filter(apart > 0.01)

    assert rerun.problems.equals(cold.problems)
    for key in ("animals", "records", "equations", "observations", "fingerprints"):
        assert rerun.summary[key] == cold.summary[key], key
    assert rerun.summary["warnings"] == cold.summary["warnings"]


@cases("seed", range(len(SHAPES)), quick=[4])
def test_each_rerun_equals_a_cold_run(tmp_path, seed):
    lake = Lake(tmp_path, seed, SHAPES[seed % len(SHAPES)])
    lake.run(store=tmp_path / "store")
    for step in np.array_split(lake.random.permutation(UPDATES), 9):
        for update in step:
            print(update.__name__)
            update(lake)
        assert_same(lake.herd, lake.run(store=tmp_path / "store"), lake.run())


@slow
def test_two_hundred_updates_with_kills(tmp_path):
    """Every tenth is first run by a command that is killed, at a random one of its lines."""
    lake, store = Lake(tmp_path, 11, SHAPES[1]), tmp_path / "store"
    lines = ["Reading", *(f"Stage: {s}" for s in ("pedigree", "chunks", "solve", "publish"))]
    lines += ["Pass 4", "Checkpoint", "Since the last result"]
    lake.run(store=store)
    for step in range(200):
        lake.pick(UPDATES)(lake)
        if step % 10 == 0:
            lake.add_levels()
            lake.write()
            command = tmp_path / "model.toml", "--out", tmp_path / "out", "--store", store
            with stopped_at(lake.pick(lines), *command) as process:
                process.kill()
                process.wait()
        assert_same(lake.herd, lake.run(store=store), lake.run())


@cases("features", SHAPES[3::2], quick=[0])
@pytest.mark.parametrize("error", [3, 1e15])
def test_a_wild_start_leaves_no_trace(tmp_path, features, error):
    lake = Lake(tmp_path, 7, features)
    wrong = lake.herd.records[0]
    wrong["y1"] *= error
    lake.run(store=tmp_path / "store", tolerance=1e-6)
    wrong["y1"] /= error
    assert_same(lake.herd, lake.run(store=tmp_path / "store"), lake.run())


def test_the_markers_preconditioner_is_kept_until_the_genotypes_have_grown(tmp_path):
    herd, store = genotyped(tmp_path, 2, ["gaps"], animals=90), tmp_path / "store"
    calls, kept = list(herd.genotypes.items()), []
    for count in (30, 31, len(calls)):
        herd.genotypes = dict(calls[:count])
        write_genotypes(herd, tmp_path / "genotypes.bed")
        found, cold = herd.run(store=store), herd.run()
        change = (found.breeding_values["y1"] - cold.breeding_values["y1"]).abs().max()
        assert change < 2e-3 * cold.summary["genetic_sd"]["y1"]
        kept.append(
            {name for name, role in stored_files(store).items() if role == "preconditioner"}
        )
    assert kept[0] == kept[1]
    assert kept[2]
    assert not kept[1] & kept[2]
