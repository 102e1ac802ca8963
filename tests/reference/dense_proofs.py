"""The reference for the details: each animal's own rows of the dense equations."""

import numpy as np

import dense


class Rows:
    """`values` has every animal's and group's genetic values, on the reference's outputs. None is
    an unknown parent."""

    def __init__(self, people, values):
        model, reference = people.model, people.dense()
        self.values, self.animals = values, reference.animals
        self.genetic = np.atleast_2d(np.array(model["genetic"]["covariance"], float))
        alone = {key: of for key, of in model.items() if key != "random"}
        residual = dense._other_covariances(alone, reference.observations)
        weighted = reference.projection() @ reference.y  # inv(R) times the residuals
        self.information, self.right = {}, {}
        for k, animal in enumerate(self.animals):
            z = reference.z[:, reference.shown.reshape(len(self.animals), -1)[k]]
            self.information[animal] = z.T @ np.linalg.solve(residual, z)
            self.right[animal] = z.T @ weighted + self.information[animal] @ values[animal]
        self.parents = dict.fromkeys(self.animals, (None, None))
        self.parents |= {row["animal"]: (row["sire"], row["dam"]) for row in people.pedigree}
        inbred = dict(zip(self.animals, reference.inbreeding, strict=True))
        counts = model.get("pedigree", {}).get("inbreeding", True)
        related = model.get("pedigree", {}).get("group_relationships")
        for k, group in enumerate(model["pedigree"]["groups"] if related else ()):
            inbred[group] = related[k][k] - 1
        self.fraction = {
            animal: 1 - sum((1 + counts * inbred[p]) / 4 for p in pair if p in inbred)
            for animal, pair in self.parents.items()
        }

    def offspring(self, parent):
        """With the mate, and the share of its genes that each has from this parent."""
        for child, (sire, dam) in self.parents.items():
            if parent == sire == dam:
                yield child, 0 * self.values[None], 1.0
            elif parent in (sire, dam):
                yield child, self.values[dam if parent == sire else sire], 0.5

    def split(self, animal):
        """The parts of the parents, the own records and the progeny."""
        u, d = self.values, self.fraction
        weight, progeny = 1 / d[animal], np.zeros(len(self.genetic))
        for child, mate, share in self.offspring(animal):
            weight += share**2 / d[child]
            progeny += share * (u[child] - mate / 2) / d[child]
        matrix = self.genetic @ self.information[animal] + weight * np.eye(len(progeny))
        mean = sum(u[parent] for parent in self.parents[animal]) / 2
        terms = [mean / d[animal], self.genetic @ self.right[animal], progeny]
        return np.linalg.solve(matrix, np.transpose(terms)).T

    def deviation(self, animal, outputs):
        return estimates(self.information[animal], self.right[animal], outputs)

    def daughter_deviation(self, sire, outputs):
        total, right = np.zeros_like(self.genetic), np.zeros(len(self.genetic))
        for child, mate, share in self.offspring(sire):
            if self.parents[child][0] == sire:
                own = self.information[child]
                noise = np.eye(len(own)) + self.fraction[child] * own @ self.genetic
                total += share**2 * np.linalg.solve(noise, own)
                right += share * np.linalg.solve(noise, self.right[child] - own @ mate / 2)
        return estimates(total, right, outputs)


def estimates(information, right, outputs):
    """NaN for an output that is not estimable."""
    diagonal = np.diag(information)
    scale = 1 / np.sqrt(np.where(diagonal > 1e-12 * diagonal.max(), diagonal, 1.0))
    scaled, wanted = information * np.outer(scale, scale), outputs * scale
    inverse = np.linalg.pinv(scaled, 1e-12)
    left = np.linalg.norm(wanted - wanted @ inverse @ scaled, axis=1)
    known = left < 1e-6 * np.linalg.norm(wanted, axis=1)
    return np.where(known, wanted @ inverse @ (right * scale), np.nan)
