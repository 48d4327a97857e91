"""The interface through which the methods use dynamic programming, whether on a tree or on a lattice."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..convergence.run import Run, Stop
from ..runtime.ranks import Communicator
from ..simulation.plan import Plan
from ..simulation.simulator import Visits
from ..values.cuts import CutFunction
from ..values.value_function import ValueFunction
from .relaxations import Relaxation

Simulation: TypeAlias = Callable[[Communicator], list[Visits]]  # follows a policy, with the work shared among ranks


class LearnedPolicy(NamedTuple):
    """All that is needed to decide at any state of a lattice."""

    function: CutFunction
    valued_at: list[Visits]  # by date from today, the very decisions that the policy's value was computed from
    margin: float  # the share of its money that the policy keeps inside the feasibility cuts


class Passes(ABC):
    """Learns the value functions of the later dates. The *first stages* are decided elsewhere: by the hub, or an LP.

    Attributes:
        caveats: Doubts about the confirmed policy, as sentences for the user.
    """

    exact = True  # whether a policy is valued on every scenario, and not on a sample

    def __init__(self, run: Run, function: ValueFunction) -> None:
        self.run, self.function = run, function
        self.caveats: list[str] = []

    @abstractmethod
    def start(self) -> None:
        """Give every value function its first cuts."""

    @abstractmethod
    def first_stages(self) -> Relaxation:
        """Return the first stages as one problem, in which the value functions stand for the later stages."""

    @abstractmethod
    def improve(self, first: Plan) -> None:
        """Value the policy by a forward pass from the `first` decisions, and add cuts by a backward pass."""

    def confirm(self, is_last: bool = False) -> None:  # noqa: B027
        """Make the incumbent's value final, as that of the policy that would be handed over; or drop the incumbent.

        `is_last` says that the run is ending, so that a mere doubt goes into `caveats` and does not drop the policy.
        A plan for a whole tree has its exact value already.
        """

    @abstractmethod
    def simulation(self, plan: Plan) -> Simulation:
        """Return a function that shows where the incumbent leads, whose plan this is. Calling it may take a while."""

    def policy(self) -> LearnedPolicy | None:
        """Return the rule for later decisions, or None if the incumbent's plan lists them all."""
        return None

    def stop_if_converged(self, relaxation: Relaxation) -> None:
        if self.run.rule.is_met(relaxation.regret, self.confirm):
            raise Stop("converged")


def already_simulated(visits: list[Visits], ranks: Communicator) -> list[Visits]:
    """Serve as the `Simulation` of a policy whose visits are known."""
    return visits
