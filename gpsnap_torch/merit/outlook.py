"""What further trials would gain, in words."""

from gpsnap_torch.merit.wording import percent

_LITTLE = 0.05  # of the error, for a campaign that states no `min_gain`


def is_little(gain: float | None, min_gain: float | None) -> bool:
    """`gain` is the fraction of the error that further trials could still remove; None while it is unknown."""
    return gain is not None and gain <= (min_gain or _LITTLE)


def outlook(gain: float | None, min_gain: float | None) -> str:
    if gain is None:
        return "It is not known yet what further trials would gain."
    advice = ", so it is time to stop" * is_little(gain, min_gain)
    return f"Further trials could lower the error by {'about ' * (gain >= 0.01)}{percent(gain)}{advice}."
