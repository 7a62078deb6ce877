"""What further trials would gain, in words."""

from gpsnap_torch.merit.wording import percent

LITTLE = 0.05  # of the error: less is not worth a trial


def outlook(gain: float | None) -> str:
    """`gain` is the fraction of the error that further trials could still remove; None while it is unknown."""
    if gain is None:
        return "It is not known yet what further trials would gain."
    advice = ", so it is time to stop" * (gain < LITTLE)
    return f"Further trials could lower the error by {'about ' * (gain >= 0.01)}{percent(gain)}{advice}."
