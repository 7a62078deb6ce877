"""The constant gains that track best, for a drive that takes nothing else, and how sure each is."""

import math

import torch
from torch import Tensor

from gpsnap_torch.learning.recordings.design import Design
from gpsnap_torch.learning.recordings.evidence import AxisPosterior
from gpsnap_torch.learning.recordings.sums import FOLDS
from gpsnap_torch.learning.ridge import misfit
from gpsnap_torch.terms.cogging import Gravity
from gpsnap_torch.terms.friction import Friction

Pairs = dict[str, tuple[float, float]]
_PASSIVE = ("acceleration", "velocity", "coulomb")  # no axis has a negative mass, or friction that drives it
_ALIKE = 0.2  # the correlation to expect between what the model lacks and the signal of a gain


def constant_gains(posterior: AxisPosterior, plain: Tensor, builtin: Tensor) -> tuple[Pairs, Pairs]:
    """They are fitted beside the terms that would bias them if left out: cogging, presliding and other axes.

    Their σ holds the noise; how much they differ between stretches of the recordings; how far they are from the
    mean that the whole model gives them; and how far a residual of this size would move them if it were no noise.

    Args:
        plain: flags the weights that a drive's gains have.
        builtin: the weights of what the drive adds by itself, which is taken off.

    Returns:
        Each gain with its σ; and the same of the whole axis for those that came out impossible, and were held at 0.
    """
    pool, design = posterior.pool, posterior.pool.design
    names, kept = _named(design)
    order = list(dict.fromkeys(["coulomb", "offset", *filter(None, names)]))
    reading = builtin.new_tensor([[name == wanted for name in names] for wanted in order])
    gravity = design.of_kind(Gravity)

    def fitted(flags: Tensor, less: Tensor | float) -> Pairs:
        weights, slope = posterior.using(flags, plain, pool.gram)
        rows = torch.vstack([reading, torch.nn.functional.normalize((weights - less) * gravity, dim=0, eps=1e-300)])
        apart = (posterior.using(flags, plain, pool.gram - pool.folds)[0] - weights) @ rows.T
        variance = (rows @ slope @ posterior.scatter * (rows @ slope)).sum(-1) + (FOLDS - 1) * apart.square().mean(0)
        variance += (rows @ (posterior.mean - weights)).square()
        variance += _ALIKE**2 * misfit(pool.gram, weights) * (rows @ slope * rows).sum(-1)
        pairs = zip((rows @ (weights - less)).tolist(), variance.clamp_min(0).sqrt().tolist(), strict=True)
        return dict(zip([*order, *["gravity"] * bool(gravity.any())], pairs, strict=False))

    whole, impossible = fitted(kept, 0.0), {}
    while negative := [term for term in _PASSIVE if whole.get(term, [0.0])[0] < 0]:
        impossible[negative[0]] = whole[negative[0]]
        kept = kept & design.flags(name != negative[0] for name in names)
        whole = fitted(kept, 0.0)
    gains = fitted(kept, builtin) if builtin.any() else whole
    return gains | {term: (gains[term][0], math.hypot(*pair)) for term, pair in impossible.items()}, impossible


def _named(design: Design) -> tuple[list[str], Tensor]:
    """For each weight, the gain that it is a part of, if any; and whether it is fitted."""
    columns = [design.scope.basis.columns[p] for p in design.scope.parameters(design.axis)]
    names, kept = [], []
    for weight in design.weights:
        column = columns[weight.signal] if weight.signal < len(columns) else None
        crossing = column is not None and column.axis != column.input
        name = (column.name if crossing or column.term == "preview" else column.term) if column else weight.prior.gain
        names.append(name * (weight.block.fed and not weight.varies))
        shaped = isinstance(weight.block.term, Friction)  # only what is 1 while the axis slides
        kept.append(crossing or bool(names[-1]) if column or shaped else True)
    return names, design.flags(iter(kept)) & design.used
