"""One Bayesian linear model of an axis's force, for all recordings."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpsnap_torch.learning.recordings.equations import Equations
from gpsnap_torch.learning.recordings.evidence import Prior, maximize_evidence, solve
from gpsnap_torch.learning.recordings.terms import Term
from gpsnap_torch.terms.surface import Features

_VARIATION = 1e-2  # the prior variance of a coefficient's variation, over that of its mean, to start with
_DECAY = 0.5  # and how that falls with each order
_POSITIVE = ("state", "rate", "creep", "state slip", "rate slip", "creep slip")  # friction never gives energy
_FOLDS, _PIECES = 4, 24
_ROUNDING = 1e-14  # of a force's power; no residual is taken to be less


class Regression:
    """The weights w of θₖ(ρ) = Σₙ wₖₙ φₙ(ρ).

    The evidence sets the prior's variances: by group of terms, by group and order, and by term. So a term that the
    data do not show fades out, and each coefficient is as smooth as they allow.

    Args:
        terms: the same for each of the `parts`.
        orders: those of the features that each kind of term is multiplied by.

    Attributes:
        term, feature, kinds: the indices k and n of each column, and its term's kind, `(columns,)`.
        term_kinds: `(terms,)`.
        weights: `(terms, features)`.
        residuals: W m (u − Σ θₖ sₖ) of each part, `(rows,)`.
    """

    def __init__(
        self,
        parts: Sequence[Equations],
        terms: Sequence[Sequence[Term]],
        features: Features,
        orders: Mapping[str, range],
        rounds: int,
    ) -> None:
        self.parts, self._terms, self._features = parts, terms, len(features.orders)
        self.term_kinds = np.array([term.kind for term in terms[0]])
        used = [np.flatnonzero(np.isin(features.orders, orders[kind])) for kind in self.term_kinds]
        self.term, self.feature = np.repeat(np.arange(len(used)), list(map(len, used))), np.concatenate(used)
        self.kinds = self.term_kinds[self.term]
        grams = np.empty((len(parts), len(self.term) + 1, len(self.term) + 1))
        for gram, part, own in zip(grams, parts, terms, strict=True):
            blocks = [part.weigh(t.times(part.phi[n], part.step)) for t, n in zip(own, used, strict=True)]
            self._last = np.vstack([*blocks, part.weigh(part.target)])
            gram[:] = self._last @ self._last.T
        self._floor = _ROUNDING * grams[:, -1, -1] / [len(part.x) for part in parts] + 1e-200
        self._floor += [part.bias for part in parts]
        self._prior = self._prior_for(grams.sum(0).diagonal(), features.orders[self.feature])
        self.posterior = maximize_evidence(grams, self._prior, self._noise, rounds)
        self.gram = np.tensordot(1 / self.posterior.noise, grams, 1)
        self.weights, self.residuals = self.table(self.posterior.mean), self._residuals(self.posterior.mean)

    def table(self, weights: np.ndarray) -> np.ndarray:
        """`weights` `(columns,)` as `(terms, features)`."""
        table = np.zeros((len(self._terms[0]), self._features))
        table[self.term, self.feature] = weights
        return table

    def using(self, columns: np.ndarray, without: np.ndarray | None = None) -> np.ndarray:
        """The weights `(columns,)` if only the flagged `columns` are used, and the last part's rows `without` not."""
        kept = np.append(columns, True)
        gram = self.gram[np.ix_(kept, kept)]
        if without is not None:
            rows = self._last[np.ix_(kept, without)]
            gram = gram - rows @ rows.T / self.posterior.noise[-1]
        variance = self.posterior.variance
        if not columns.all():  # a mean that other terms made needless may be needed again
            variance = np.where(self.feature == 0, np.maximum(variance, 1e-2 * self._prior.start), variance)
        weights = np.zeros(len(columns))
        weights[columns] = solve(gram, variance[columns], self._prior.positive[columns])
        return weights

    def misfit(self, weights: np.ndarray) -> float:
        """The squared residual of `weights` `(columns,)`, each part's in units of its noise."""
        return float((extended := np.append(weights, -1)) @ self.gram @ extended)

    def left(self) -> np.ndarray:
        """The last part's residual `(rows,)` without the coupling terms."""
        return self._last[-1] - self.posterior.mean * (self.kinds != "coupling") @ self._last[:-1]

    def held_out(self, columns: np.ndarray) -> np.ndarray:
        """The last part's residual `(rows,)`, each stretch of it predicted by a fit to the others."""
        residual = self._last[-1].copy()
        fold = np.arange(len(residual)) * _PIECES // len(residual) % _FOLDS
        coupling = self.kinds == "coupling"  # fitted, but left in the error, as feedforward will leave it
        for rows in (fold == k for k in range(_FOLDS)):
            residual[rows] -= (self.using(columns | coupling, rows) * ~coupling @ self._last[:-1])[rows]
        return residual

    def _prior_for(self, power: np.ndarray, order: np.ndarray) -> Prior:
        """Wide enough for any group to explain the whole force. `power` is that of each column, then the force's."""
        group = np.unique([term.group for term in self._terms[0]], return_inverse=True)[1][self.term]
        largest = np.zeros(group.max() + 1)
        np.maximum.at(largest, group, power[:-1])
        start = np.maximum(power[-1], 1e-100) / np.where(largest > 0, largest, 1e100)[group]
        varies = order > 0
        families = [(2 * group + varies, 0.0), (group * (order.max() + 1) + order, 1.0), (2 * self.term + varies, 1.0)]
        ceiling = np.max([[term.usual for term in terms] for terms in self._terms], axis=0)[self.term] ** 2 + 1e-200
        start = np.minimum(start * np.where(varies, _VARIATION * _DECAY**order, 1), ceiling * _DECAY**order)
        return Prior(start, families, np.isin(self.kinds, _POSITIVE), ceiling)

    def unexplained(self, weights: np.ndarray) -> list[np.ndarray]:
        """u − Σ θₖ sₖ of each part, `(rows,)`, for `weights` `(columns,)`."""
        table = self.table(weights)
        return [
            part.target - sum(term.times(theta, part.step) for term, theta in zip(terms, table @ part.phi, strict=True))
            for part, terms in zip(self.parts, self._terms, strict=True)
        ]

    def _residuals(self, weights: np.ndarray) -> list[np.ndarray]:
        return [part.weigh(force) for part, force in zip(self.parts, self.unexplained(weights), strict=True)]

    def _noise(self, weights: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, self._residuals(weights), strict=True)
        return self._floor + [part.white_equivalent(residual) for part, residual in pairs]
