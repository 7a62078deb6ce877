"""What the templates need to write a follower."""

from typing import Any

import numpy as np

from gpsnap_torch.io.exports.follower import sample
from gpsnap_torch.io.exports.follower.state import Follower, Member, constants_of, members_of
from gpsnap_torch.io.exports.follower.translation import Translation
from gpsnap_torch.io.exports.languages import Language


def written(follower: Follower, language: Language) -> dict[str, Any]:
    """Its `members`, the statements that `reset` them, and the `steps` of a sample, by name."""
    members, constants = members_of(follower), constants_of(follower)
    adapts = "friction" in members
    steps = [sample.smooth, *[sample.watch, sample.estimate, sample.adjust] * adapts, sample.blend]
    return {
        "delay": follower.delay,
        "adapts": adapts,
        "members": members,
        "reset": {name: _reset(name, member, language) for name, member in members.items()},
        "steps": {step.__name__: Translation(step, constants, language) for step in steps},
    }


def _reset(name: str, member: Member, say: Language) -> list[str]:
    target, shape = say("member", name), member.shape
    if len(shape) == 2:
        rows = (say("set", say("element", target, k, "i"), say.literal(member.first)) for k in range(shape[0]))
        return say.loop("i", 0, shape[1] - 1, "\n".join(rows)).splitlines()
    if shape > (4,) and np.ndim(member.first) == 0:
        return say.loop("i", 0, shape[0] - 1, say("set", f"{target}[i]", say.literal(member.first))).splitlines()
    values = np.broadcast_to(member.first, shape).reshape(-1).tolist()
    return [say("set", target + f"[{k}]" * bool(shape), say.literal(value)) for k, value in enumerate(values)]
