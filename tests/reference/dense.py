"""The reference: the full equations on the observed values, solved densely.

It shares no code with the product, and takes the covariance form V = Z G Z' + R, which needs no
inverse of A or G and so holds for singular covariances too. Tables are lists of dictionaries, with
None for a missing value or an unknown parent; the model is a model file as a dictionary.
Genotypes are {animal: counts}, with -1 for a missing call.
"""

from dataclasses import dataclass

import numpy as np
from dense_genomic import single_step, with_metafounders
from scipy.linalg import null_space, orth
from scipy.sparse import csr_array
from scipy.special import eval_legendre


def relationships(parents, use_inbreeding=True):
    """Animals, A and F by the tabular method, from {animal: (sire, dam)}."""
    order = []
    while len(order) < len(parents):
        order += [
            animal
            for animal, pair in parents.items()
            if animal not in order and all(p in order or p not in parents for p in pair)
        ]
    at = {animal: i for i, animal in enumerate(order)}
    exact, used = np.zeros((2, len(order), len(order)))
    for i, animal in enumerate(order):
        known = [at[p] for p in parents[animal] if p in at]
        for a in (exact, used):
            a[i, :i] = a[:i, i] = a[known, :i].sum(axis=0) / 2
        exact[i, i] = 1 + (exact[known[0], known[1]] / 2 if len(known) == 2 else 0)
        used[i, i] = used[np.ix_(known, known)].sum() / 4 + 1 - len(known) / 4
    return order, exact if use_inbreeding else used, np.diag(exact) - 1


def functions(model, name, record):
    """A curve's values for a record: [1] if there is no curve, and None if it has none there."""
    if name is None:
        return np.ones(1)
    curve = model["curve"][name]
    if "columns" in curve:
        values = [record[column] for column in curve["columns"]]
        return None if None in values else np.array(values)
    x, ends = record[curve["covariate"]], curve.get("knots") or curve["range"]
    if x is None or not ends[0] <= x <= ends[-1]:
        return None
    if "knots" not in curve:
        z, k = 2 * (x - ends[0]) / (ends[1] - ends[0]) - 1, np.arange(curve["degree"] + 1)
        return eval_legendre(k, z) * np.sqrt(k + 0.5)
    left = min(sum(knot <= x for knot in ends) - 1, len(ends) - 2)
    values, past = np.zeros(len(ends)), (x - ends[left]) / (ends[left + 1] - ends[left])
    values[left : left + 2] = 1 - past, past
    return values


def labels(model, name, traits):
    """The rows of an effect's covariance."""
    if name is None:
        return list(traits)
    curve = model["curve"][name]
    count = (
        curve["degree"] + 1 if "degree" in curve else len(curve.get("knots") or curve["columns"])
    )
    return [f"{trait}_{k}" for k in range(count) for trait in traits]


@dataclass
class Dense:
    animals: list
    inbreeding: np.ndarray
    outputs: list
    observations: list  # (record, trait) for each element of y
    y: np.ndarray
    x: np.ndarray
    v: np.ndarray
    genetic: np.ndarray  # the variance of all genetic values, animal by animal
    z: np.ndarray
    fixed_groups: np.ndarray  # genetic values in terms of the last columns of x
    of_groups: np.ndarray  # the mean of the groups' rows of the whole genetic variance
    shown: np.ndarray  # the columns of `genetic` that its rows are

    def solve(self):
        """Breeding values (animals x outputs), and each observation's fitted fixed part."""
        white = np.linalg.inv(np.linalg.cholesky(self.v))
        x = white @ self.x
        length = np.where(x.any(axis=0), np.linalg.norm(x, axis=0), 1.0)
        b = np.linalg.lstsq(x / length, white @ self.y, rcond=1e-11)[0] / length
        u = self.genetic @ self.z.T @ white.T @ (white @ self.y - x @ b)
        classes = len(b) - self.fixed_groups.shape[1]
        u += self.fixed_groups @ b[classes:]
        return u.reshape(len(self.animals), -1), self.x[:, :classes] @ b[:classes]

    def is_unique(self):
        """Whether the data determine the differences between animals; fixed groups may not."""
        length = np.maximum(np.linalg.norm(self.x, axis=0), 1e-9)
        free = null_space(self.x / length, 1e-10) / length[:, None]
        moves = self.fixed_groups @ free[len(free) - self.fixed_groups.shape[1] :]
        moves = moves.reshape(len(self.animals), -1)
        return np.abs(moves - moves.mean(axis=0)).max(initial=0) < 1e-7

    def projection(self):
        """P of REML; the prediction error variance is genetic - genetic Z' P Z genetic."""
        white = np.linalg.inv(np.linalg.cholesky(self.v))
        x = white @ self.x
        basis = orth(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), 1e-11)
        return white.T @ (np.eye(len(basis)) - basis @ basis.T) @ white


def assemble(model, pedigree, records, genotypes=None):
    traits, options = model["traits"], model.get("pedigree", {})
    groups = list(options.get("groups", []))
    parents = {}
    for row in pedigree:
        rows = {row["animal"]: (row["sire"], row.get("dam"))}
        if grandsire := options.get("maternal_grandsire"):
            unnamed = f"dam of {row['animal']}"
            rows = {row["animal"]: (row["sire"], unnamed), unnamed: (row[grandsire], None)}
        key = tuple(row[c] for c in options.get("group_by", []))
        for animal, known in rows.items():
            pair = []
            for role, parent in zip(("sire", "dam"), known, strict=True):
                if parent is None and key and None not in key:
                    parent = (role, key)
                    groups += [] if parent in groups else [parent]
                pair.append(parent)
            parents[animal] = tuple(pair)
    named = [p for pair in parents.values() for p in pair]
    observations = _observations(model, records)
    spec = model.get("genetic", {"covariance": np.zeros((len(traits),) * 2)})
    columns = ["animal", *(spec[key] for key in ("dam", "maternal_grandsire") if key in spec)]
    named += list(genotypes or ())
    for animal in named + [record[column] for column in columns for record, _ in observations]:
        if animal is not None and animal not in groups:
            parents.setdefault(animal, (None, None))
    animals, a, inbreeding = relationships(parents, options.get("inbreeding", True))

    # Groups get rows after the animals, since a group can be the dam of a recorded animal.
    everyone = animals + groups
    at = {name: i for i, name in enumerate(everyone)}
    shares = np.vstack([np.zeros((len(animals), len(groups))), np.eye(len(groups))])
    for i, animal in enumerate(animals):
        shares[i] = sum((shares[at[p]] / 2 for p in parents[animal] if p is not None), 0)
    a = np.pad(a, (0, len(groups)))
    maternal = [f"{t}_maternal" for t in traits if t in spec.get("maternal", [])]
    curve, maternal_curve = spec.get("curve"), spec.get("maternal_curve")
    outputs = labels(model, curve, traits) + labels(model, maternal_curve, maternal)
    g = np.atleast_2d(np.array(spec["covariance"], float))
    if "group_relationships" in options:
        a = with_metafounders(animals, groups, parents, options["group_relationships"])
        inbreeding = np.diag(a)[: len(animals)] - 1
    elif options.get("group_variance") != "fixed":
        a += options.get("group_variance", 1.0) * shares @ shares.T
    if genotypes:
        a, shares = single_step(model, genotypes, at, a, shares)
    if options.get("group_variance") == "fixed":
        scale = np.sqrt(np.diag(g))[:, None]
        span = scale * orth(g / np.maximum(scale * scale.T, 1e-300), 1e-10)
        fixed_groups = np.kron(shares, span)
    else:
        fixed_groups = np.zeros((len(a) * len(g), 0))
    genetic = np.kron(a, g)

    z = np.zeros((len(observations), len(everyone), len(outputs)))
    for k, (record, trait) in enumerate(observations):
        dam = record.get(spec.get("dam")) or parents.get(record["animal"], (None, None))[1]
        grandsire = record.get(spec.get("maternal_grandsire"))
        whose = [(record["animal"], 1, curve, trait)]
        if f"{trait}_maternal" not in maternal:
            whose.append((grandsire, 0.5, curve, trait))
        elif spec.get("sire_model"):
            whose.append((grandsire, 1, maternal_curve, f"{trait}_maternal"))
        else:
            whose.append((grandsire, 0.5, curve, trait))
            whose.append((dam, 1, maternal_curve, f"{trait}_maternal"))
        for animal, share, name, output in whose:
            if animal is not None:
                rows = [outputs.index(label) for label in labels(model, name, [output])]
                z[k, at[animal], rows] += share * functions(model, name, record)
    z = z.reshape(len(observations), -1)
    v = csr_array(z) @ (csr_array(z) @ genetic).T + _other_covariances(model, observations)
    x = np.hstack([_fixed_design(model, observations), z @ fixed_groups])
    y = np.array([record[trait] for record, trait in observations], float)
    shown = [i for i, animal in enumerate(animals) if not str(animal).startswith("dam of ")]
    rows = (np.array(shown)[:, None] * len(outputs) + np.arange(len(outputs))).ravel()
    animals, inbreeding = [animals[i] for i in shown], inbreeding[shown]
    return Dense(
        animals,
        inbreeding,
        outputs,
        observations,
        y,
        x,
        v,
        genetic[rows],
        z,
        fixed_groups[rows],
        genetic.reshape(len(everyone), len(outputs), -1)[len(at) - len(groups) :].sum(axis=0)
        / max(len(groups), 1),
        rows,
    )


def fixed_effects(model, trait):
    """(name, class columns, covariate, degree) of the effects on a trait."""
    return [
        (
            name,
            e.get("columns", [] if "covariate" in e else [name]),
            e.get("covariate"),
            e.get("degree", 1),
        )
        for name, e in model.get("fixed", {}).items()
        if trait in e.get("traits", [trait])
    ]


def _curves(model, trait):
    """The names of those that act on a trait."""
    effects = [*model.get("fixed", {}).values(), *model.get("random", {}).values()]
    genetic = model.get("genetic", {})
    names = [e.get("curve") for e in (*effects, genetic) if trait in e.get("traits", [trait])]
    return [*names, genetic.get("maternal_curve") if trait in genetic.get("maternal", []) else None]


def _observations(model, records):
    def complete(record, trait):
        needed = [trait, "animal", model["residual"].get("by", trait)]
        if any(functions(model, name, record) is None for name in _curves(model, trait)):
            return False
        for _, columns, covariate, _ in fixed_effects(model, trait):
            needed += [*columns, *([covariate] if covariate else [])]
        return all(record[column] is not None for column in needed)

    return [(r, trait) for r in records for trait in model["traits"] if complete(r, trait)]


def _fixed_design(model, observations):
    columns = {}
    for k, (record, trait) in enumerate(observations):
        effects = fixed_effects(model, trait)
        curves = {name: model["fixed"][name].get("curve") for name, *_ in effects}
        own = [name for name, of in curves.items() if of and "columns" in model["curve"][of]]
        if all(covariate or name in own for name, _, covariate, _ in effects):
            effects.append(("mean", [], None, 1))
        for name, classes, covariate, degree in effects:
            values = functions(model, curves.get(name), record)
            values = record[covariate] ** np.arange(1, degree + 1) if covariate else values
            for power, value in enumerate(values):
                key = name, trait, power, tuple(record[c] for c in classes)
                column = columns.setdefault(key, np.zeros(len(observations)))
                column[k] = value
    return np.column_stack(list(columns.values()))


def residual_covariances(model, observations):
    traits, weight = model["traits"], model.get("records", {}).get("weight")
    trait = np.array([traits.index(t) for _, t in observations])
    record = np.array([id(r) for r, _ in observations])
    columns = weight if isinstance(weight, dict) else dict.fromkeys(traits, weight)
    roots = np.sqrt([r[columns[t]] if columns.get(t) else 1.0 for r, t in observations])
    residual = np.array(
        [_residual(model["residual"], r)[j] for (r, _), j in zip(observations, trait, strict=True)]
    )
    return residual[:, trait] * (record[:, None] == record) / np.outer(roots, roots)


def _other_covariances(model, observations):
    traits, v = model["traits"], residual_covariances(model, observations)
    for name, effect in model.get("random", {}).items():
        acts, curve = [t for t in traits if t in effect.get("traits", traits)], effect.get("curve")
        rows = labels(model, curve, acts)
        z = np.zeros((len(observations), len(rows)))
        for k, (r, t) in enumerate(observations):
            if t in acts:
                z[k, [rows.index(row) for row in labels(model, curve, [t])]] = functions(
                    model, curve, r
                )
        levels = [tuple(r[c] for c in effect.get("columns", [name])) for r, _ in observations]
        code = np.array([-1 if None in level else levels.index(level) for level in levels])
        v += z @ np.atleast_2d(effect["covariance"]) @ z.T * ((code[:, None] == code) & (code >= 0))
    return v


def _residual(spec, record):
    matrix = spec["covariance"]
    if "breaks" in spec:
        matrix = matrix[sum(record[spec["by"]] >= value for value in spec["breaks"])]
    elif "by" in spec:
        matrix = matrix[str(record[spec["by"]])]
    return np.atleast_2d(matrix)
