"""`fit` and `smooth`: whole runs, from data to posterior."""

from typing import Any

from tqdm import trange

from torchgpssm.arguments import Seed, make_generator, whole_number
from torchgpssm.data.experiments import rows_given
from torchgpssm.data.intervals import refuse_time
from torchgpssm.data.record import Record
from torchgpssm.data.tables import Data
from torchgpssm.learning import runs
from torchgpssm.learning.chain import Chain
from torchgpssm.learning.distributed import find_share
from torchgpssm.learning.physical import fit_physics
from torchgpssm.learning.psaem import PSAEM, draw_unchecked, require_model
from torchgpssm.learning.sampling import draw_posterior, warn_of_mixing
from torchgpssm.learning.starts.start import start_chain
from torchgpssm.limits import require_room
from torchgpssm.model.base import like_of, training_record
from torchgpssm.model.gpssm import GPSSM
from torchgpssm.model.rollback import restored_on_failure
from torchgpssm.modes import guarded, renew_inference_tensors
from torchgpssm.physics.model import Physics
from torchgpssm.posterior.posterior import Posterior
from torchgpssm.posterior.reading import review_training_record
from torchgpssm.ranks import ALONE
from torchgpssm.samplers.base import Sampler
from torchgpssm.samplers.pgas import PGAS
from torchgpssm.storage import archive


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `fit`.

    Attributes:
        learner: the `PSAEM` at its last finished iteration. Call `.posterior()` or `.step()`.
    """

    def __init__(self, learner: PSAEM) -> None:
        super().__init__(
            f"fit stopped after iteration {learner.iteration}. The work so far is this exception's "
            ".learner; at a prompt, use sys.last_value.learner.posterior()."
        )
        self.learner = learner

    def __reduce__(self) -> tuple[type, tuple[PSAEM]]:
        return type(self), (self.learner,)


@guarded
def fit(
    model: GPSSM | Physics,
    y: Data,
    u: Data = None,
    *,
    time: Data = None,
    screen: bool = True,
    num_particles: int | None = None,
    num_iterations: int | None = None,
    num_samples: int = 50,
    thin: int | None = None,
    sampler: Sampler | None = None,
    initial_trajectory: Data = None,
    burn_in: int | None = None,
    seed: Seed = 0,
    progress: bool = True,
    checkpoint: archive.FilePath | None = None,
    distributed: bool | None = None,
) -> Posterior:
    """Learn the trainable hyper-parameters of `model`, in place, and draw smoothed states.

    Args:
        y, u: outputs (T, output_dim), NaN where not measured, and inputs (T, input_dim); or several
            experiments.
        time: for a `Physics`, the interval between rows or a stamp for each; for several
            experiments, a list of those. A frame's timestamps serve instead, in seconds.
        screen: warn of codes for "no reading", frozen stretches and sudden changes, here and in new
            data. They are left to the likelihood.
        num_iterations: None is 200, and up to 600 while EM has not converged.
        num_samples: trajectories drawn at the final hyper-parameters.
        thin: sweeps for each of them. None is 4, or 1 for PGAS, which mixes f faster.
        burn_in: iterations with step size 1; None is two thirds of them.
        progress: show a bar.
        checkpoint: a file kept up to date as the fit runs. If it exists the fit resumes from it,
            and ends exactly as it would have without the break.
        sampler, num_particles, initial_trajectory, seed, distributed: as for `PSAEM`.

    If sampled paths of the result cannot simulate the training record, and the kernel and the mean
    are the defaults, a second form of those is fitted too, and the model gets the better one.
    A `Physics` is fitted directly, so `num_particles`, `num_iterations` and `burn_in` do nothing.

    Raises:
        Interrupted: on Ctrl-C, with the work so far. Before the first iteration, and for a
            `Physics`, Ctrl-C leaves the model as it was.
    """
    iterations = whole_number(
        runs.USUAL_ITERATIONS if num_iterations is None else num_iterations, "num_iterations", 0
    )
    whole_number(num_samples, "num_samples", 1)
    whole_number(1 if thin is None else thin, "thin", 1)
    if isinstance(model, Physics):
        _refuse_for_physics(
            thin=thin, sampler=sampler, initial_trajectory=initial_trajectory, checkpoint=checkpoint
        )
        _refuse_for_physics(distributed=distributed or None)
        _count(num_particles, "num_particles", 2)
        _count(burn_in, "burn_in", 0)
        record = _physical_record(model, y, u, screen, time)
        return fit_physics(model, record, True, num_samples, seed, progress)
    refuse_time(time)
    path = None if checkpoint is None else archive.writable(checkpoint)
    require_model(model)
    ranks = find_share(model, distributed)

    def make_learner(model: GPSSM, states: Data, saved: dict[str, Any] | None) -> PSAEM:
        return PSAEM(
            model,
            y,
            u,
            sampler=sampler,
            num_particles=num_particles,
            seed=seed,
            screen=screen,
            initial_trajectory=states,
            burn_in=iterations * 2 // 3 if burn_in is None else burn_in,
            distributed=distributed,
            state=saved,
        )

    def draw(learner: PSAEM) -> Posterior:
        sweeps = thin or (1 if isinstance(learner.sampler, PGAS) else 4)
        return draw_unchecked(learner, num_samples, sweeps, progress)

    require_room(rows_given(y), num_samples)
    keeper = runs.Checkpoint(path, is_writer=ranks.rank == 0)
    run = runs.FitRun(
        iterations=iterations,
        may_go_on=num_iterations is None and burn_in is None,
        make_learner=make_learner,
        draw=draw,
        checkpoint=keeper,
        ranks=ranks,
        progress=progress,
    )
    try:
        keeper.learners.append(make_learner(model, initial_trajectory, keeper.saved))
        posterior = run.result_of(keeper.learners[0])
        review_training_record(posterior)
    except KeyboardInterrupt:
        if not keeper.learners:
            raise
        keeper.write()
        raise Interrupted(keeper.learners[0]) from None
    return posterior


def _physical_record(model: Physics, y: Data, u: Data, screen: bool, time: Data) -> Record:
    return training_record(model, y, u, screen, time=time, declared_start=model.declares_its_start)


def _refuse_for_physics(**arguments: object) -> None:
    if given := [name for name, value in arguments.items() if value is not None]:
        raise ValueError(f"{given[0]} is for a GPSSM. Leave it out for a Physics model.")


def _count(value: int | None, name: str, least: int) -> int | None:
    return None if value is None else whole_number(value, name, least)


@guarded
def smooth(
    model: GPSSM | Physics,
    y: Data,
    u: Data = None,
    *,
    time: Data = None,
    screen: bool = True,
    num_samples: int = 100,
    thin: int = 1,
    burn_in: int = 50,
    num_particles: int | None = None,
    sampler: Sampler | None = None,
    initial_trajectory: Data = None,
    seed: Seed = 0,
    progress: bool = False,
) -> Posterior:
    """Draw `num_samples` state trajectories after `burn_in` sweeps, without learning.

    The hyper-parameters of `model` are left as they are, and only those that were built as None
    get a value from the data. A `Physics` gets its free first states too. `thin`, `sampler` and
    `initial_trajectory` are as for `fit`.
    """
    whole_number(num_samples, "num_samples", 1)
    if isinstance(model, Physics):
        _refuse_for_physics(sampler=sampler, initial_trajectory=initial_trajectory)
        _count(num_particles, "num_particles", 2)
        record = _physical_record(model, y, u, screen, time)
        return fit_physics(model, record, False, num_samples, seed, progress)
    require_model(model)
    whole_number(thin, "thin", 1)
    sweeps = whole_number(burn_in, "burn_in", 0)
    renew_inference_tensors(model)
    record = training_record(model, y, u, screen, time=time)
    require_room(len(record), num_samples)
    chain = Chain(model, record.delayed(model.input_delays), sampler, num_particles, ALONE)
    generator = make_generator(seed, like_of(model).device)
    with restored_on_failure(model):
        start_chain(chain, initial_trajectory, generator, learning=False)
        for sweep in trange(sweeps, desc="Burn-in", disable=not progress):
            if sweep % 10 == 9:
                chain.follow_states(generator)
            chain.advance(generator)
        posterior = draw_posterior(chain, record, generator, num_samples, thin, None, progress)
        warn_of_mixing(posterior)
        review_training_record(posterior)
    return posterior
