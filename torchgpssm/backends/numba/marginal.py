"""`Histories` with its O(T²) algebra on compiled loops. The covariances still come from torch."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgpssm.backends.torch.marginal import Histories
from torchgpssm.compiled import marginal as loops
from torchgpssm.compiled.threads import run_tasks, spans
from torchgpssm.compiled.vectors import padded
from torchgpssm.host import as_array
from torchgpssm.linalg import half_log_det
from torchgpssm.model.normal import Normal


class CompiledHistories(Histories):
    def _start(self, whitener: Tensor, white: Tensor) -> None:
        count, groups, outputs = len(self.points), self.gp.groups, self.gp.outputs
        size = self.pairs * outputs
        width = padded(size + 1)
        self.history = loops.History(
            np.empty((groups, size * count, width)),
            np.zeros((count, groups, size)),
            np.zeros((count, self.pairs), np.int64),
            np.zeros((2 * count, groups, size, width)),
            np.arange(count, dtype=np.int64) // self.particles,
            np.zeros(2 * count),
            np.zeros((count, groups, width)),
        )
        self.history.futures[: self.chains, ..., :size] = as_array(whitener)
        self.history.log_dets[: self.chains] = as_array(half_log_det(whitener).sum(-1))
        self.history.white[..., :size] = as_array(white[:, :, 0]).repeat(self.particles, 0)
        block = (count, groups, outputs)
        self.step = loops.NewPair(
            np.empty(block),
            np.empty((*block, outputs)),
            np.empty((*block, size)),
            np.zeros((*block, outputs)),
            np.empty((*block, 3, size)),
            np.empty((count, groups, outputs + 1, size)),
            np.empty(count),
        )
        self._room, self._cost = (max(2, outputs), width + outputs), groups * outputs * size**2
        self._pending = False

    @property
    def _ahead(self) -> int:
        """The rows of the future beyond the present pair."""
        return (self.pairs - self.done - 1) * self.gp.outputs

    def predict(self, z: Tensor) -> Normal:
        gp, step = self.gp, self.step
        z, covariance = self._enter(z)
        step.covariance[:] = covariance.numpy()
        step.mean[:] = gp.mean(z).numpy().reshape(step.mean.shape)
        step.blocks[:] = (gp.diagonal(z) + gp.noise_blocks).squeeze(-3).numpy()

        def condition(span: tuple[int, int]) -> None:
            loops.predict(self.history, step, self.done, span, np.empty(self._room))

        tasks = (partial(condition, span) for span in spans(len(z), self._cost))
        run_tasks(tasks, torch.get_num_threads())
        self._pending = True
        shape = (self.chains, self.particles, gp.state_dim)
        spread = step.blocks.reshape(*shape, -1) if gp.coupled else step.blocks.reshape(shape)
        return Normal(
            torch.from_numpy(step.mean.reshape(shape)), torch.from_numpy(spread), gp.coupled
        )

    def log_future(self, reference: Tensor | None) -> Tensor:
        history = self.history
        if reference is None:
            white = history.white[..., : self._ahead + self.gp.outputs]
            out = history.log_dets[history.slots] - 0.5 * np.square(white).sum((1, 2))
        else:
            out, room = np.empty(len(history.slots)), np.empty(self._room)
            loops.log_future(self.step, as_array(reference[:, 0]), self._ahead, room, out)
        return torch.from_numpy(out).view(self.chains, -1)

    def resample(self, ancestors: Tensor) -> None:
        history, index = self.history, self._flat(ancestors)
        self.points, self._parents = self.points[index], index.numpy()
        if self._pending:
            half, parents = (self.done + 1) % 2, np.unique(self._parents)

            def update(start: int, stop: int) -> None:
                chosen, room = parents[start:stop], np.empty(self._room)
                loops.update_futures(history, self.step, self._ahead, chosen, half, room)

            tasks = (partial(update, *span) for span in spans(len(parents), self._cost))
            run_tasks(tasks, torch.get_num_threads())
            history.slots[:] = half * len(index) + np.arange(len(index))
        for part in (history.surprises, history.lineage, history.slots, history.white):
            part[:] = part[self._parents]

    def append(self, x: Tensor) -> None:
        states, room = as_array(x.flatten(0, 1)), np.empty(self._room)
        loops.append(self.history, self.step, self.done, self._parents, states, room)
        self.done, self._pending = self.done + 1, False
