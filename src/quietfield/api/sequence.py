"""What the results of components and of kinds of events have in common."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, overload

from quietfield.anatomy.places import Place
from quietfield.api.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class ResultSequence(Sequence[Result]):
    results: list[Result]

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        return self.results[index]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def places(self) -> list[list[Place]]:
        """For each result, the places of its sources."""
        return [result.places() for result in self.results]

    @abstractmethod
    def table(self) -> list[dict[str, Any]]: ...
