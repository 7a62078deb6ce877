"""The estimate of one axis: its evidence, its constant gains, and its error on data left out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from torch import Tensor

from gpsnap_torch.gp.posterior import AxisEvidence
from gpsnap_torch.learning import filters
from gpsnap_torch.learning.recordings.constants import constant_gains
from gpsnap_torch.learning.recordings.design import Design, Gains, Scope
from gpsnap_torch.learning.recordings.equations import Equations, ForceEquations
from gpsnap_torch.learning.recordings.errors import ErrorEquations
from gpsnap_torch.learning.recordings.evidence import AxisPosterior
from gpsnap_torch.learning.recordings.motion import Motion
from gpsnap_torch.learning.recordings.pool import Pool, pooled
from gpsnap_torch.learning.recordings.recording import Recording
from gpsnap_torch.learning.recordings.rows import Rows
from gpsnap_torch.learning.recordings.sums import Sums, left, left_out
from gpsnap_torch.learning.recordings.survey import Survey, refine, resurvey, survey
from gpsnap_torch.learning.ridge import misfit
from gpsnap_torch.terms import Term
from gpsnap_torch.terms.cogging import Gravity, Offset
from gpsnap_torch.terms.forces import OVER_POSITION
from gpsnap_torch.terms.friction import Friction
from gpsnap_torch.terms.load import Load

WHOLE = "with scheduling"
_NEARLY = 1.0  # of the sliding force
_LIFT = 1.5  # with friction: a reversal is brief, and SG would smear it out
_RECENT = slice(-4, None)  # the recordings to which a drive train is fitted again
_EXACT = 1e-5  # of the power


@dataclass(frozen=True, eq=False)
class AxisEstimate:
    """Without what the drive adds by itself.

    Attributes:
        terms: those beside the basis.
        gains: the best constant value of each parameter, and of "coulomb" and "offset", each with its σ. Cross terms
            have their full names, and "gravity" is its amplitude.
        impossible: the gains of the whole axis that came out negative, with their σ. In `gains` they count as 0.
        unlearned: "cogging" and "friction", where the axis shows them and they were not asked for.
        held_out: by stage, the error `(samples,)` to expect in the last recording; `stages` names those that apply.
        scored: the samples of that recording that count.
        removable: the fraction of that error which the posterior's uncertainty causes.
        uses: by stage, which of the weights of the `design` it has. `whole` is their mean, the drive's share included.
        rows: of the last recording.
        fitted: the error `(samples,)` that the fit to all data leaves in it.
        unsure: while only the force is fitted in a known loop, the RMS error that the posterior's uncertainty causes
            over all of that recording, with the rests and gaps that the fit leaves out.
    """

    terms: tuple[Term, ...]
    evidence: AxisEvidence
    gains: dict[str, tuple[float, float]]
    impossible: dict[str, tuple[float, float]]
    unlearned: list[str]
    held_out: dict[str, Tensor]
    stages: list[str]
    scored: Tensor
    removable: float
    uses: dict[str, Tensor]
    design: Design
    whole: Tensor
    rows: Rows
    fitted: Tensor
    unsure: float


@dataclass
class _Standing:
    """Which recordings `tracked`, and which are `outdated`: they ran with another simulated load than the design's.

    J cannot say what moving its blows does to the error, so those count by their force alone.
    """

    tracked: dict[Recording, bool] = field(default_factory=dict)
    outdated: Sequence[Recording] = ()


class _Equations:
    """Those of each recording, for one fit. They are as long as the recording, so only `standing` outlives the fit."""

    def __init__(self, rows: Callable[[Recording], Rows], familiar: Sequence[Recording], standing: _Standing) -> None:
        self.rows, self._familiar, self._standing = cache(rows), familiar, standing
        self._errors: dict[Rows, Equations] = {}

    def tracked(self, recording: Recording) -> bool:
        if recording not in self._standing.tracked:
            self._standing.tracked[recording] = _nearly_right(self.rows(recording))
        return recording in self._familiar and self._standing.tracked[recording]

    def in_error(self, recording: Recording, design: Design) -> list[Equations]:
        """On an axis with friction, once the feedforward does most of the work against it."""
        if recording in self._standing.outdated or not (design.rubs and self.tracked(recording)):
            return []
        if (rows := design.sees(self.rows(recording))) not in self._errors:
            self._errors[rows] = ErrorEquations(rows)
        return [self._errors[rows]]

    def of(self, recording: Recording, design: Design, before: Pool) -> list[Equations]:
        rows, errors = self.rows(recording), self.in_error(recording, design)
        # The error equations speak for the bursts.
        bursts = before.design.sees(rows).left(before.design, before.weights) if errors else None
        return [ForceEquations(design.sees(rows), design.rubs, _LIFT * design.rubs, bursts), *errors]


class AxisEstimator:
    """`Estimator`, for one axis."""

    def __init__(self, scope: Scope, axis: int) -> None:
        self._scope, self._axis = scope, axis
        self._surveys: dict[tuple[tuple[Recording, ...], ...], Survey] = {}
        self._standing = _Standing()
        self._surveyed: Sequence[Recording] = ()
        self._sums: dict[Recording, list[Sums]] = {}

    def __call__(
        self,
        recordings: Sequence[Recording],
        surveyed: int,
        chosen: Callable[[int], tuple[Recording, ...]],
        motion_of: Callable[[Recording], Motion],
        familiar: Sequence[Recording],
    ) -> AxisEstimate:
        """The survey takes those that are `chosen` of the first `surveyed` recordings. Only `familiar` errors count."""
        equations = _Equations(lambda one: Rows(motion_of(one), self._scope, self._axis), familiar, self._standing)
        if self._surveyed != recordings[:surveyed]:
            self._choose_terms(recordings[:surveyed], chosen, equations)
        design, typical = self._typical.design, self._typical
        for recording in recordings:
            if recording not in self._sums:
                parts = equations.of(recording, design, typical)
                self._sums[recording] = [Sums.of(part, design, typical.weights) for part in parts]
        pool = Pool(design, [one for recording in recordings for one in self._sums[recording]])
        latest = recordings[-1]
        rows = design.sees(equations.rows(latest))
        (last,) = equations.in_error(latest, design) or [ForceEquations(rows, design.rubs, 0.0)]
        return self._estimate(AxisPosterior(pool), last)

    def _choose_terms(
        self, recordings: Sequence[Recording], chosen: Callable[[int], tuple[Recording, ...]], equations: _Equations
    ) -> None:
        """A step can be small only in the signals that ran, so those stay as they were when they began to work."""
        count = len(recordings)
        settled = next(k for k in range(count, 0, -1) if not equations.tracked(recordings[k - 1]))
        earlier, self._surveys = self._surveys, {}

        def rows(some: Sequence[Recording]) -> list[Rows]:
            return list(map(equations.rows, some))

        key, latest = chosen(settled), rows(chosen(count))
        found = self._surveys[key,] = earlier.get((key,)) or survey(rows(key))
        if found.train and settled < count:  # once more, since only a motion that tracks well comes to a stop gently
            settled = min(count, 2 ** settled.bit_length())  # the first count to be surveyed after it
            recent = tuple(recordings[:settled][_RECENT])
            found = earlier.get((key, recent)) or resurvey(found, rows(chosen(settled)), rows(recent))
            self._surveys[key, recent] = found
        if settled < count:
            found = resurvey(found, latest) if found.design.rubs else survey(latest)
        self._standing.outdated = recordings[:settled] if found.design.of_kind(Load).any() else ()
        parts = [part for one in chosen(count) for part in equations.of(one, found.design, found.pool)]
        self._typical, self._unlearned = refine(found, parts), found.unlearned
        self._builtin = _builtin(self._typical.design, [rows.motion for rows in latest])
        self._surveyed, self._sums = recordings, {}

    def _estimate(self, posterior: AxisPosterior, last: Equations) -> AxisEstimate:
        design, pool, evidence = posterior.pool.design, posterior.pool, posterior.evidence
        matrix, (plain, stages) = last.matrix(design), _stages(design)
        explains = design.flags(weight.block.fed for weight in design.weights)  # what is only fitted stays in the error
        fits = [posterior.using(s | ~explains, plain & (n != WHOLE), pool.gram - pool.folds) for n, s in stages.items()]
        weights = torch.stack([fit for fit, _ in fits]) * explains
        residuals = left_out(matrix, weights)
        errors, fitted = last.as_error(residuals), last.as_error(left(matrix, posterior.mean * explains))
        uncertain = (posterior.covariance @ matrix[:-1] * matrix[:-1]).sum()
        share = (uncertain / residuals[-1].square().sum().clamp_min(1e-300)).clamp(0, 1).item()
        applies = [
            name
            for name, before in zip(stages, [None, *stages.values()], strict=False)
            if name == WHOLE or before is None or not stages[name].equal(before)
        ]
        return AxisEstimate(
            design.terms,
            replace(evidence, centre=evidence.centre - self._builtin) if self._builtin.any() else evidence,
            *constant_gains(posterior, plain, self._builtin),
            self._unlearned,
            dict(zip(stages, errors, strict=True)),
            applies,
            last.rows.usable.repeat_interleave(last.rows.motion.block)[: errors.shape[1]] > 0.5,
            1 - (1 - share) ** 0.5,
            {name: kept | ~explains for name, kept in stages.items()},
            design,
            posterior.mean,
            last.rows,
            fitted,
            _unsure(last, design, posterior.covariance),
        )


def _unsure(part: Equations, design: Design, covariance: Tensor) -> float:
    if isinstance(part, ErrorEquations) or part.rows.motion.recording.loop is None:
        return 0.0
    forces = torch.cat([part.rows.columns(b, measured=False) * (b.fed and not b.corrects) for b in design.blocks])
    errors = part.through_loop(forces - forces.mean(-1, keepdim=True))[:, forces.shape[1] // 5 :]  # once it has settled
    return (covariance @ errors * errors).sum(0).mean().clamp_min(0).sqrt().item()


def _nearly_right(rows: Rows) -> bool:
    """Whether the feedback had less to do than friction would have given it."""
    recording, axis = rows.motion.recording, rows.axis
    if recording.forward is None or not (recording.loop and recording.setpoint):
        return False
    feedback = filters.low_pass((recording.force - recording.forward)[:, axis], rows.motion.cutoff[axis])
    feedback = feedback[:: rows.motion.block][rows.usable * rows.moving > 0.5]
    return len(feedback) > 1 and bool(feedback.std() < _NEARLY * rows.sliding)


def _stages(design: Design) -> tuple[Tensor, dict[str, Tensor]]:
    """The weights that a drive's constant gains have, a Coulomb force and an offset included; and each stage's."""
    used, rubbing = design.used, design.flags(w.block.term.on_setpoint for w in design.weights)
    plain = design.of_kind(Gains, Offset, Gravity) & design.flags(not weight.varies for weight in design.weights) & used
    groups = [w.prior.group * isinstance(w.block.term, Friction) for w in design.weights]
    if "state" in groups:
        plain[groups.index("creep" if "creep" in groups else "state")] = True
    stages = {"constant gains": plain, "with friction": plain | rubbing}
    return plain, stages | {"with cogging": plain | rubbing | design.of_kind(*OVER_POSITION), WHOLE: used}


def _builtin(design: Design, motions: Sequence[Motion]) -> Tensor:
    """The weights of the force that the drive derives from the setpoint by itself."""
    scope, axis = design.scope, design.axis
    having = [m.recording for m in motions if m.recording.builtin is not None and m.recording.builtin[:, axis].any()]
    if not having:
        return scope.bounds.new_zeros(len(design.weights))
    rows = [Rows(Motion(one.played(one.builtin), scope.along, scope.rotary), scope, axis) for one in having]  # type: ignore[arg-type]
    parts, fed = (
        [ForceEquations(one, False, 2.0) for one in rows],
        design.flags(w.block.fed and not w.block.observed for w in design.weights),
    )
    sloped = "position" not in scope.basis.terms
    straight = design.flags(sum(w.degrees) <= sloped * isinstance(w.block.term, Offset) for w in design.weights)
    for used in (straight & design.of_kind(Gains, Offset), fed):  # a cascade's gains can dwarf the rest, so first alone
        pool = pooled(design, parts, used)[0]
        if misfit(pool.gram, pool.weights) < _EXACT * pool.gram[-1, -1]:
            break
    return pool.weights
