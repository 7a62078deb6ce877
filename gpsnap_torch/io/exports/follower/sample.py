"""What the follower does in one sample. Python runs these functions, and `translation` writes them in C and ST.

So they keep to what all three languages share: numbers, flags, `if`, and loops with fixed bounds. `s` holds the
`state` that `design` lists, `c` holds constants, and everything is in the drive's units.
"""

from typing import Any


def smooth(s: Any, c: Any, setpoint: Any, command: Any) -> None:
    """Four moving averages in a row give the command, and differences of five commands give its derivatives.

    The averages are of each sample's travel, and are summed anew every time. So no rounding error lasts longer than
    the filter, and at rest the command is the setpoint to the last bit. A jump goes past the filter. A setpoint that
    is no number is held at its last value, and neither that stop nor the catching up counts as a jump.
    """
    s.spoilt = False
    s.jumped = not s.begun
    s.begun = True
    if s.enable:
        s.share = min(s.share + c.fade, 1.0)
    else:
        s.share = max(s.share - c.fade, 0.0)
        s.fault = False
    for k in range(c.axes):
        given = setpoint[k]
        s.blind[k] = max(s.blind[k] - 1.0, 0.0)
        if not abs(given) < c.huge:
            given = s.held[k]
            s.spoilt = True
            s.fault = True
            s.blind[k] = 3.0
        travel = given - s.held[k]
        if s.blind[k] < 0.5 and min(abs(travel - s.taken[k]), abs(travel - s.offered[k])) > s.jump[k]:
            s.jumped = True
        else:
            s.taken[k] = travel
        s.held[k] = given
        s.offered[k] = travel
        travel = s.taken[k]
        lag = 0.0
        for first, stop, fraction in c.stages:
            total = 0.0
            behind = 0.0
            for i in range(first, stop):
                older = s.window[k][i]
                s.window[k][i] = travel
                behind += total
                total += travel
                travel = older
            lag += behind * fraction
            travel = total * fraction
        d0 = s.recent[k][0]
        d1 = s.recent[k][1]
        d2 = s.recent[k][2]
        s.recent[k][0] = d1
        s.recent[k][1] = d2
        s.recent[k][2] = travel
        lag += travel + d2
        third = (travel - d2 - d1 + d0) * 0.5
        fourth = travel - 3.0 * (d2 - d1) - d0
        mean = (d1 + d2) * 0.5
        square = s.frequency * s.frequency
        s.x[k] = given - lag
        s.moved[k] = d1
        s.velocity[k] = (mean - clip(third / 6.0, abs(mean) * 0.5)) * s.frequency  # never with the wrong sign
        s.acceleration[k] = (d2 - d1 - fourth / 12.0) * square
        s.jerk[k] = third * square * s.frequency
        s.snap[k] = fourth * square * square
        command[k] = given - lag * s.share * s.share * (3.0 - 2.0 * s.share)


def watch(s: Any, c: Any, applied: Any) -> None:
    """Sum the products of 1, acceleration, friction, drag and the force that the schedule missed, for each direction.

    Each is first averaged over a block of samples, which takes out the feedback's noise. A block in which the drive's
    output never changed is left out, since the drive is then saturated.
    """
    for k in range(c.axes):
        if not abs(applied[k]) < c.huge:
            s.spoilt = True
        if s.spoilt or s.jumped or s.freeze or not (s.sliding[k] and abs(applied[k]) < s.most[k]):
            s.block[k][0] = 0.0
        else:
            if s.block[k][0] < 0.5:
                s.opening[k] = applied[k]
                for i in range(5):
                    s.block[k][i] = 0.0
            s.sample[k][4] += applied[k] / s.usual[k]
            for i in range(5):
                s.block[k][i] += s.sample[k][i]
            if s.block[k][0] > c.block - 0.5:
                for m in range(2):
                    if applied[k] != s.opening[k] and s.block[k][3] * s.ways[m] > 0.0:
                        for i in range(5):
                            for j in range(5):
                                s.gathered[k][25 * m + 5 * i + j] += s.block[k][i] * s.block[k][j] / (c.block * c.block)
                s.block[k][0] = 0.0


def estimate(s: Any, c: Any) -> None:
    """After each stroke, fit the sums of the latest stroke in each direction by least squares.

    A load and a wrong mass are fitted too, and not used. The larger the residual, the less the factors move. They stay
    if it is too large, if they would pass their bound, or if the load has changed about as much as the friction: a
    cut in one direction looks like that. Friction and drag are hard to tell apart, so they are tied together
    unless they clearly differ.
    """
    for k in range(c.axes):
        fresh = False
        for m in range(2):
            count = s.gathered[k][25 * m]
            if count > c.most_blocks or (count > c.least_blocks and not s.sliding[k]):
                fresh = True
                for i in range(25):
                    s.latest[k][25 * m + i] = s.gathered[k][25 * m + i]
                    s.gathered[k][25 * m + i] = 0.0
        if fresh and min(s.latest[k][0], s.latest[k][25]) > 0.0:
            for i in range(25):
                s.sums[i] = s.latest[k][i] + s.latest[k][25 + i]
            count = s.sums[0]
            s.sums[6] += 1.0e-6 * count
            for m in range(2):  # Gauss's elimination of the load and the mass
                for i in range(m + 1, 5):
                    ratio = s.sums[5 * i + m] / s.sums[6 * m]
                    for j in range(m + 1, 5):
                        s.sums[5 * i + j] -= ratio * s.sums[5 * m + j]
            ff = s.sums[12] / count
            fd = s.sums[13] / count
            dd = s.sums[18] / count
            fy = s.sums[14] / count
            dy = s.sums[19] / count
            u = s.friction[k] + s.friction_due[k] - 1.0
            w = s.drag[k] + s.drag_due[k] - 1.0
            missed = s.sums[24] / count - 2.0 * (u * fy + w * dy) + u * u * ff + 2.0 * u * w * fd + w * w * dd
            fy -= u * ff + w * fd
            dy -= u * fd + w * dd
            ridge = c.least_ridge
            du = ((dd + ridge) * fy - fd * dy) / ((ff + ridge) * (dd + ridge) - fd * fd)
            dw = (dy - fd * du) / (dd + ridge)
            explained = du * fy + dw * dy
            apart = u - w
            u += du
            w += dw
            offset = (s.sums[4] - u * s.sums[2] - w * s.sums[3]) / count
            spread = ff + 2.0 * fd + dd
            plausible = u * u * ff + 2.0 * u * w * fd + w * w * dd < c.bound * c.bound * spread
            noise = max(missed - explained, 0.0)
            if plausible and noise < c.most_noise:
                if not s.loaded[k]:
                    s.load[k] = offset
                    s.loaded[k] = True
                offset -= s.load[k]
                s.load[k] += offset * c.load_pace
                shift = offset * offset
                if shift < c.usual_shift + 0.25 * explained or shift > 16.0 * explained:
                    ridge += c.caution * noise / (c.usual_change + explained)
                    tie = (u - w) * (u - w) / (c.alike * c.alike)
                    tie = c.tie / (1.0 + tie * tie)
                    ff += ridge + tie
                    fd -= tie
                    dd += ridge + tie
                    fy -= tie * apart
                    dy += tie * apart
                    du = (dd * fy - fd * dy) / (ff * dd - fd * fd)
                    s.friction_due[k] += du
                    s.drag_due[k] += (dy - fd * du) / dd


def adjust(s: Any, c: Any, force: Any, rubbing: Any) -> None:
    """Scale the friction within `force`, `rubbing`, and the drag. The factors move slowly, and only in sliding."""
    for k in range(c.axes):
        own = s.own_coulomb[k] * sign(s.velocity[k])
        rubbed = rubbing[k] + own
        dragged = s.viscous[k] * s.velocity[k]
        whole = s.level >= 1.0 and abs(force[k]) < s.most[k]
        s.sliding[k] = whole and abs(s.velocity[k]) > s.creeping[k]
        s.sample[k][0] = 1.0
        s.sample[k][1] = s.acceleration[k] * s.inertia[k]
        s.sample[k][2] = rubbed / s.usual[k]
        s.sample[k][3] = dragged / s.usual[k]
        own += s.own_position[k] * s.x[k] + s.own_velocity[k] * s.velocity[k]
        own += s.own_acceleration[k] * s.acceleration[k] + s.own_jerk[k] * s.jerk[k] + s.own_snap[k] * s.snap[k]
        s.sample[k][4] = -(force[k] + own) / s.usual[k]
        s.friction_due[k] = clip(s.friction[k] + s.friction_due[k] - 1.0, c.bound) + 1.0 - s.friction[k]
        s.drag_due[k] = clip(s.drag[k] + s.drag_due[k] - 1.0, c.bound) + 1.0 - s.drag[k]
        if s.sliding[k] and not s.freeze:
            du = clip(s.friction_due[k], c.pace)
            dw = clip(s.drag_due[k], c.pace)
            s.friction[k] += du
            s.friction_due[k] -= du
            s.drag[k] += dw
            s.drag_due[k] -= dw
        force[k] += clip(s.friction[k] - 1.0, c.bound) * rubbed + clip(s.drag[k] - 1.0, c.bound) * dragged


def blend(s: Any, c: Any, force: Any) -> None:
    """Let `force` through without a step, but for bad input, which takes it away at once.

    After a reset or a jump it goes on from where it was, and the difference fades. After bad input it fades in.
    """
    for k in range(c.axes):
        if not abs(force[k]) < c.huge:
            s.spoilt = True
    if s.spoilt:
        s.fault = True
        s.level = 0.0
        s.fading = 0.0
        for k in range(c.axes):
            force[k] = 0.0
            s.before[k] = 0.0
    else:
        s.level = min(s.level + c.fade, s.share)
        if s.jumped:
            s.fading = 1.0
            for k in range(c.axes):
                s.carried[k] = s.before[k] - force[k]
        s.fading = max(s.fading - c.fade, 0.0)
        for k in range(c.axes):
            s.before[k] = clip(force[k] + s.carried[k] * s.fading, s.most[k])
            force[k] = s.before[k] * min(s.level * s.level * (3.0 - 2.0 * s.level), 1.0)


def clip(value: float, most: float) -> float:
    return max(-most, min(value, most))


def sign(value: float) -> float:
    return float((value > 0) - (value < 0))
