"""The progress bar of `identify`, by which all of its threads also learn of a Ctrl-C."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TypeVar

from tqdm import tqdm

from torchgpssm.compiled.threads import run_tasks

Result = TypeVar("Result")


class Progress:
    """Work on `threads` threads, in `stages` stages."""

    def __init__(self, stages: int, threads: int, shown: bool) -> None:
        self.bar = tqdm(total=stages, desc="identify", disable=not shown, miniters=0)
        self._threads, self._steps, self._stopped = threads, 0, False

    def tick(self) -> None:
        """At each step of a fit."""
        if self._stopped:
            raise KeyboardInterrupt
        self._steps += 1
        self.bar.set_postfix_str(f"{self._steps} steps", refresh=False)
        self.bar.update(0)

    def results(self, tasks: Iterable[Callable[[], Result]]) -> list[Result]:
        done: list[Result] = []
        run_tasks((partial(self._run, task) for task in tasks), self._threads, done.append)
        return done

    def close(self) -> None:
        self._stopped = True
        self.bar.close()

    def _run(self, task: Callable[[], Result]) -> Result:
        try:
            return task()
        except KeyboardInterrupt:
            self._stopped = True
            raise
