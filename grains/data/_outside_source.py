"""Reads stored grains from outside any system, where a class is compared and nothing is written."""

from abc import abstractmethod
from collections.abc import Sequence

from einkorn._core.errors import SchemaError
from einkorn.supervision import CallerContext

from ..declare._spec import GrainSpec
from ..shapes import _check
from ..shapes._code import Code
from ..shapes._compare import Verdict, compare
from ..shapes._history import History
from ._rows import RowReader
from ._source import Source

Catalog = _check.Snapshot  # what a store says of its classes


class OutsideSource(Source):
    """Is the base of a client's source and a reader's."""

    def __init__(self, context: CallerContext) -> None:
        super().__init__(context)
        self._readers: dict[GrainSpec, RowReader] = {}

    @abstractmethod
    async def catalog(self, names: Sequence[str]) -> Catalog:
        """Read what the store knows of its classes, with the shapes of at least these."""

    async def judge(self, code: Code, catalog: Catalog) -> Verdict:
        name = catalog.name_of(code.spec)
        history = (catalog.history_of(name) if name in catalog.stored else None) or History()
        return compare(code.shape, history, code.meanings(history))

    async def reader(self, spec: GrainSpec) -> RowReader:
        if spec in self._readers:
            return self._readers[spec]
        catalog = await self.catalog([spec.name, *spec.former_names])
        self.codec.learn(spec.cls)
        verdict = await self.judge(code := Code.of(spec), catalog)
        if verdict.problems:
            raise SchemaError(" ".join(verdict.problems))
        name = catalog.name_of(spec)
        reader = RowReader(name, spec, self.codec, code.take_up(verdict, self.codec))
        if name in catalog.stored:  # until then, other code may yet be the first to store
            self._readers[spec] = reader
        return reader
