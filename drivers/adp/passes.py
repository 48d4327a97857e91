"""What the methods need from dynamic programming, whether on a tree or on a lattice."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from ..convergence.run import Run, Stop
from ..portfolio.policy import Policy
from ..runtime.ranks import Communicator
from ..simulation.plan import Plan
from ..values.value_function import ValueFunction
from .distributions import Distributions


class Relaxation(ABC):
    """A problem whose optimum bounds the true one, because value functions or multipliers stand for a part of it."""

    @abstractmethod
    def prove(self) -> Plan | None:
        """Solve it, and record the bound. Returns its decisions, if they can be carried out."""

    @abstractmethod
    def regret(self, plan: Plan) -> float:
        """The certainty equivalent by which its optimum falls when today's decision must be this plan's."""


class Passes(ABC):
    """Learns the value functions of the later dates. The *first stages* are decided elsewhere: by the hub, or an LP."""

    exact = True  # whether a policy is valued on every scenario, and not on a sample

    def __init__(self, run: Run, function: ValueFunction) -> None:
        self.run, self.function = run, function
        self.caveats: list[str] = []  # about the confirmed policy, as sentences

    @abstractmethod
    def start(self) -> None:
        """Give every function its first cuts."""

    @abstractmethod
    def first_stages(self) -> Relaxation:
        """The first stages in one problem, with the value functions for the rest."""

    @abstractmethod
    def improve(self, first: Plan) -> None:
        """A forward pass from these first decisions, which values the policy; then a backward pass, which learns."""

    @abstractmethod
    def confirm(self, is_last: bool = False) -> None:
        """Make the incumbent's value final, as that of the policy that would be handed over; or drop the incumbent.

        `is_last` says that the run is ending, so that a mere doubt is put into `caveats`, and does not drop the policy.
        """

    @abstractmethod
    def distributions(self, plan: Plan) -> Callable[[Communicator], Distributions]:
        """How some ranks can find where the incumbent, whose plan this is, leads. That may take a while."""

    @abstractmethod
    def policy(self) -> Policy | None:
        """The rule for later decisions, unless the incumbent's plan lists them all."""

    def stop_if_converged(self, relaxation: Relaxation) -> None:
        if self.run.rule.is_met(relaxation.regret, self.confirm):
            raise Stop("converged")


def at_once(distributions: Distributions, ranks: Communicator) -> Distributions:
    """For distributions that are known already."""
    return distributions
