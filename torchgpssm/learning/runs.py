"""A whole run of PSAEM: its iterations, its checkpoints, and the checks on its result."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import Any, cast

from tqdm import tqdm

from torchgpssm.data.record import column_moments
from torchgpssm.diagnostics.convergence import CLEAR_GAIN, SOME_GAIN, best_noise_step
from torchgpssm.diagnostics.free_runs import FreeRun, free_run
from torchgpssm.errors import NumericalError, warn
from torchgpssm.learning.psaem import PSAEM
from torchgpssm.learning.sampling import warn_of_mixing
from torchgpssm.model.base import Dynamics
from torchgpssm.model.followers import release_followers
from torchgpssm.model.forms import may_take_second_form, take_second_form
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.posterior.members import member_of
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.prediction.gp_member import GPMember
from torchgpssm.ranks import RankGroup
from torchgpssm.storage import archive

USUAL_ITERATIONS, MOST_ITERATIONS = 200, 600
# A fit of fewer iterations is a first look, which is not expected to have converged.
_FEWEST_CHECKED = 50
# From a model, its first states and a saved state to a learner.
MakeLearner = Callable[[GPSSM, Any, dict[str, Any] | None], PSAEM]


class Checkpoint:
    """Writes as often as it can while taking under 5% of the time.

    The file holds the first learner's state, and under "second" that of the second form's.
    """

    def __init__(self, path: Path | None, is_writer: bool) -> None:
        self.saved = archive.read(path, "checkpoint") if path and path.exists() else None
        self.path = path if is_writer else None
        self.learners: list[PSAEM] = []
        self._due = 0.0

    @property
    def saved_second(self) -> dict[str, Any] | None:
        return None if self.saved is None else self.saved.get("second")

    def write(self) -> None:
        if self.path is not None and self.learners:
            started = monotonic()
            first, *others = (learner.state_dict() for learner in self.learners)
            second = others[0] if others else self.saved_second
            archive.write(self.path, "checkpoint", first | {"second": second})
            self._due = started + 20 * (monotonic() - started)

    def write_if_due(self) -> None:
        if monotonic() >= self._due:
            self.write()


@dataclass
class FitRun:
    """The settings of one call of `fit`, which may run a learner for each of two forms.

    Attributes:
        may_go_on: the burn-in doubles for as long as Q is still on its way.
        draw: gives a learner's posterior, with no word on its mixing.
    """

    iterations: int
    may_go_on: bool
    make_learner: MakeLearner
    draw: Callable[[PSAEM], Posterior]
    checkpoint: Checkpoint
    ranks: RankGroup
    progress: bool

    def result_of(self, learner: PSAEM) -> Posterior:
        """Its model gets the values of the form that simulates the training record better."""
        posterior, cautions = self._finished(learner)
        if self.iterations >= _FEWEST_CHECKED or self.may_go_on:
            run = self._free_run(posterior)
            if run.is_poor and may_take_second_form(learner.model):
                second = self._second_form(learner, posterior)
                if second and (second_run := self._free_run(second[0])).score < run.score:
                    (posterior, cautions), run = second, second_run
                    release_followers(learner.model)
                    learner.model.load_state_dict(posterior.model.state_dict())
                    posterior.model = learner.model
            cautions += run.warnings
        for text in cautions:
            warn(text)
        warn_of_mixing(posterior)
        return posterior

    def _finished(self, learner: PSAEM) -> tuple[Posterior, list[str]]:
        """Its posterior after all the iterations, and what is to be said if that is kept."""
        self.checkpoint.write()
        is_learned = learner.model.process_covariance.log_variance.requires_grad
        self._iterate(learner, self.may_go_on and is_learned)
        self.checkpoint.write()
        posterior = self.draw(learner)
        # A run that could go on has passed this check, unless it came to its limit.
        is_open = (
            self._is_at_limit(learner) if self.may_go_on else self.iterations >= _FEWEST_CHECKED
        )
        if (
            is_learned
            and is_open
            and (step := best_noise_step(_member(posterior))).gain > CLEAR_GAIN
        ):
            return posterior, [step.message]
        return posterior, []

    @property
    def _after_burn_in(self) -> int:
        return self.iterations - self.iterations * 2 // 3

    def _is_at_limit(self, learner: PSAEM) -> bool:
        return 2 * learner.burn_in + self._after_burn_in > MOST_ITERATIONS

    def _iterate(self, learner: PSAEM, may_go_on: bool) -> None:
        total = learner.burn_in + self._after_burn_in if may_go_on else self.iterations
        hidden = not self.progress or self.ranks.rank > 0
        with tqdm(total=total, initial=learner.iteration, desc="PSAEM", disable=hidden) as bar:
            while learner.iteration < total:
                is_due = may_go_on and learner.iteration == learner.burn_in
                if is_due and not self._is_at_limit(learner) and self._is_moving(learner):
                    learner.burn_in *= 2
                    bar.total = total = learner.burn_in + self._after_burn_in
                learner.step()
                bar.update()
                self.checkpoint.write_if_due()

    def _is_moving(self, learner: PSAEM) -> bool:
        return (
            self._agreed(best_noise_step(_member(learner.posterior(1))).gain, learner.model)
            > SOME_GAIN
        )

    def _second_form(
        self, first: PSAEM, posterior: Posterior
    ) -> tuple[Posterior, list[str]] | None:
        """It starts from the first form's states. None if it fails."""
        model, states = deepcopy(first.model), first.trajectory
        take_second_form(model, column_moments(posterior.stored_trajectories[0])[1].square())
        try:
            second = self.make_learner(model, states, self.checkpoint.saved_second)
            self.checkpoint.learners.append(second)
            return self._finished(second)
        except NumericalError:
            return None

    def _free_run(self, posterior: Posterior) -> FreeRun:
        found = free_run(_member(posterior))
        return FreeRun(*(self._agreed(value, posterior.model) for value in found))

    def _agreed(self, value: float, model: Dynamics) -> float:
        """The first rank's, so that all take the same turn."""
        return float(self.ranks.agree(model.like.new_tensor(value)))


def _member(posterior: Posterior) -> GPMember:
    return cast(GPMember, member_of(posterior))
