"""Runs a task on each fold: side by side if they are small, and otherwise in turn."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from whinter_cli.arrays import Flags
from whinter_cli.errors import InputError
from whinter_cli.lasso.problem import SeparationError
from whinter_cli.scan.tiles import Scanner, ThreadScanner
from whinter_cli.tuning.sample_fit import Data, SampleFit

# Up to these sizes, in samples x SNPs and samples x SNPs^2, all folds fit in memory at once, and
# each takes seconds: too few to need checkpoints within it, or to keep the threads busy.
SMALL_CELLS = 2e8
SMALL_WORK = 4e12

Value = TypeVar("Value")
Watch = Callable[[], None]
#: Takes a fold's number, a scanner, and a watch, which is None if other folds run meanwhile.
FoldTask = Callable[[int, Scanner, Watch | None], Value]


class Folds:
    """Building them checks each one, so that bad input fails before the long work."""

    def __init__(self, data: Data, held: list[Flags]):
        self.data = data
        self.held = held
        self.fits = [SampleFit(data, fold) for fold in held]
        cells = data.features.samples * len(data.features)
        self._is_small = cells <= SMALL_CELLS and cells * len(data.features) <= SMALL_WORK
        for number, fit in enumerate(self.fits, 1):
            where = f"in the training samples of fold {number}"
            try:
                _leave_out_separating(fit)
            except InputError as error:
                raise InputError(f"{where}, {error} Or pass --cv 0, or other folds.") from None
            self._tidy(number - 1)

    def __len__(self) -> int:
        return len(self.fits)

    def map(
        self, task: FoldTask[Value], numbers: list[int], scanner: Scanner, watch: Watch
    ) -> Iterator[Value]:
        workers = self.data.workers
        together = 0
        if self._is_small and workers.threads > 1 and isinstance(scanner, ThreadScanner):
            # A last fold on its own does better with all threads.
            together = len(numbers) - (len(numbers) % workers.threads == 1)
        yield from workers.map(
            lambda number: task(number, ThreadScanner(workers), None), numbers[:together]
        )
        for number in numbers[together:]:
            result = task(number, scanner, watch)
            self._tidy(number)
            yield result

    def _tidy(self, number: int) -> None:
        if not self._is_small:
            self.fits[number].release(backgrounds_too=False)


def _leave_out_separating(fit: SampleFit) -> None:
    """A small centre's only case may be held out. The fold then goes without that column."""
    while True:
        try:
            fit.problem()
            return
        except SeparationError as error:
            fit.left_out.append(error.column)
