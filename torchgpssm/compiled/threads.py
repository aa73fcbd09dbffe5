"""Short tasks on several threads, with results that do not depend on how many."""

import functools
import threading
from collections.abc import Callable, Hashable, Iterable
from itertools import chain, islice
from typing import Any, TypeVar

Result = TypeVar("Result")
Scratch = TypeVar("Scratch")

# Multiply-adds in a task: a few milliseconds, long against a thread's start, short against Ctrl-C.
_TASK_COST = 2**26


def spans(count: int, cost: int, multiple: int = 1) -> list[tuple[int, int]]:
    """range(count) as even (start, stop) of one task each, for items of `cost` multiply-adds."""
    tasks = max(1, -(-count * cost // _TASK_COST))
    size = multiple * max(1, -(-count // (tasks * multiple)))
    return [(start, min(start + size, count)) for start in range(0, count, size)]


def with_scratch(
    work: Callable[[Scratch], Result], make: Callable[..., Scratch], *sizes: Hashable
) -> Result:
    """Call `work` on scratch arrays from `make(*sizes)`, which hold what their last user left."""
    free = _free_scratch(make, sizes)
    try:
        room = free.pop()
    except IndexError:
        room = make(*sizes)
    result = work(room)
    free.append(room)
    return result


@functools.lru_cache(maxsize=16)
def _free_scratch(make: Callable[..., Any], sizes: tuple[Hashable, ...]) -> list[Any]:
    """Making a dozen small arrays takes as long as a short record's arithmetic."""
    return []


def run_tasks(
    tasks: Iterable[Callable[[], Result]],
    threads: int,
    collect: Callable[[Result], object] = lambda result: None,
) -> None:
    """Run the tasks, and hand their results to `collect` in the tasks' order.

    One thread at a time advances `tasks`, so a generator may draw random numbers as it goes.
    The threads end with the call: there is no pool for a fork to break.
    """
    waiting = iter(tasks)
    first = list(islice(waiting, threads))
    if len(first) < 2:
        for task in chain(first, waiting):
            collect(task())
        return

    numbered, taking, giving = enumerate(chain(first, waiting)), threading.Lock(), threading.Lock()
    finished: dict[int, Result] = {}
    failures: list[BaseException] = []
    collected = 0

    def work() -> None:
        nonlocal collected
        try:
            while not failures:
                with taking:
                    index, task = next(numbered, (0, None))
                if task is None:
                    return
                result = task()
                with giving:
                    finished[index] = result
                    while collected in finished:
                        collect(finished.pop(collected))
                        collected += 1
        except BaseException as failure:
            failures.append(failure)

    others = [threading.Thread(target=work, name="torchgpssm") for _ in first[1:]]
    try:
        for thread in others:
            thread.start()
        work()
    except BaseException as failure:
        failures.append(failure)
    # A task that outlived this call could draw from a generator that the caller has rolled back.
    for thread in filter(threading.Thread.is_alive, others):
        thread.join()
    if failures:
        raise failures[0]
