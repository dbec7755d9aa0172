"""How long a run goes on, as messages say it."""

from zoma_node.config.settings import Settings
from zoma_node.wording import counted


def extent(settings: Settings) -> str:
    """Says how long a run goes on, as in `1,000 rounds or 60 s, or until grad_estimate <= 0.001`."""
    limits = []
    if settings.most_rounds:
        limits.append(counted(settings.most_rounds, "round"))
    if settings.max_calls:
        limits.append(counted(settings.max_calls, "oracle call"))
    if settings.max_seconds:
        limits.append(f"{settings.max_seconds:,g} s")
    goals = []
    if settings.tolerance:
        goals.append(f"grad_estimate <= {settings.tolerance:g}")
    if settings.target:
        goals.append(settings.target)
    at_most = " or ".join(limits)
    return f"{at_most}, or until {' or '.join(goals)}" if goals else at_most
