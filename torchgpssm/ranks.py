"""One process's share of work that several may do together."""

from torch import Tensor


class RankGroup:
    """The whole of the work. `learning.distributed` has the share of one rank among several."""

    rank = 0
    size = 1

    def span(self, count: int) -> tuple[int, int]:
        """The start and stop of this process's part of `count` items."""
        return count * self.rank // self.size, count * (self.rank + 1) // self.size

    def total(self, part: Tensor) -> Tensor:
        """The sum of every process's part. Gradients reach this process's part only."""
        return part

    def once(self, common: Tensor) -> Tensor:
        """A term that every process computes alike, with its gradient counted in the first only."""
        return common if self.rank == 0 else common.detach()

    def agree(self, value: Tensor) -> Tensor:
        """The first process's value."""
        return value


ALONE = RankGroup()
