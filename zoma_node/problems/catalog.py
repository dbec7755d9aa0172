"""The builder for each kind of problem."""

from collections.abc import Sequence

from zoma_node.problems.builder import AnyBuilder
from zoma_node.problems.logistic_builder import LogisticBuilder
from zoma_node.problems.placement import require_torch
from zoma_node.problems.settings import ClassifierSettings, LogisticSettings, ProblemSettings, UserSettings
from zoma_node.problems.user_builder import UserBuilder


def builder_for(settings: ProblemSettings, names: Sequence[str]) -> AnyBuilder:
    """The builder for this `problem` section, in a run whose nodes have these names."""
    if isinstance(settings, LogisticSettings):
        return LogisticBuilder(settings, names)
    if isinstance(settings, ClassifierSettings):
        # Its module imports torch, which the other kinds must do without.
        require_torch("the fair classifier")
        from zoma_node.problems.classifier import ClassifierBuilder

        return ClassifierBuilder(settings, names)
    assert isinstance(settings, UserSettings)
    return UserBuilder(settings, names)
