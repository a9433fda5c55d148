"""What a kind of study is given: its inputs, its tasks, its report and its outputs."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from ecmblocks.blocks.errors import EcmError, EcmWarning, ModelError
from ecmblocks.diagrams.diagram import Diagram
from ecmblocks.diagrams.documents import check_keys, entry
from ecmblocks.diagrams.files import FilePath, check_output, write_text
from ecmblocks.diagrams.loading import built_in_models, from_document, load
from ecmblocks.studies.report import Report

log = logging.getLogger(__name__)
Result = TypeVar("Result")

REPORT = "report.html"


class Context:
    """
    folder    the study file's folder, which its paths start from
    out       the output folder, or None if nothing is to be written
    report    the report, to be filled by the kind
    failures  the reason for each part that failed, by name
    """

    def __init__(
        self,
        study: Path,
        title: str,
        *,
        out: FilePath | None = None,
        scheduler: str | None = None,
        jobs: int | None = None,
    ) -> None:
        self.folder = study.parent
        self.out = None if out is None else Path(out)
        self.report = Report(title)
        self.failures: dict[str, str] = {}
        self._scheduler, self._jobs = scheduler, jobs
        self._inputs = [study]
        self._texts: dict[str, str] = {}
        if self.out is not None:
            check_output(self.out / REPORT, self._inputs)

    def path(self, name: str) -> Path:
        """A file that the study names. It will not be overwritten."""
        self._inputs.append(self.folder / name)
        return self._inputs[-1]

    def model(self, source: Any) -> Diagram:
        """The model of an entry: a built-in name, a file, or a table that says what a model file would."""
        if isinstance(source, dict):
            if isinstance(source.get("extends"), str):
                self.path(source["extends"])
            return from_document(source, self.folder)
        if not isinstance(source, str):
            raise ModelError(f"A model is a name or a file in quotes, or a table, not {str(source)[:60]!r}.")
        return load(source if source in built_in_models() else self.path(source))

    def data(self, source: Any) -> pd.DataFrame:
        """The record of an entry: a file, or a table with `file` and the reader's options."""
        from ecmblocks.studies.records import read

        table = source if isinstance(source, dict) else {"file": source}
        check_keys(table, ("file", "columns", "units", "sign", "sheet"))
        return read(self.path(entry(table, "file", str)), **{k: v for k, v in table.items() if k != "file"})

    def run_tasks(self, function: Callable[..., Result], tasks: Mapping[str, tuple]) -> dict[str, Result]:
        """`function(*arguments)` for each named task, in parallel, and kept for the next run.

        The function is a module's own. It gets models and frames, never paths: workers share no disk. The results
        are in the order of `tasks`. One that failed is left out, and is reported at the end.
        """
        results = {}
        for name, arguments in tasks.items():
            with self.attempt(name):
                results[name] = function(*arguments)
        return results

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """A part of the study whose failure does not stop the others."""
        try:
            yield
        except EcmError as error:
            self.fail(name, str(error))

    def fail(self, name: str, reason: str) -> None:
        """Record a failure. The study goes on, says so in its report, and ends with an error."""
        self.failures[name] = reason
        self.report.failure(f"Failed, and missing below. {name}: {reason}")
        log.info("failed: %s", name)

    def save_model(self, name: str, model: Diagram) -> None:
        """Have a model written at the end. `name` is a path within the output folder."""
        self.save_text(name, model.to_toml())

    def save_text(self, name: str, text: str) -> None:
        self._texts[name] = text

    @contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Show the package's warnings as usual, and list them at the end of the report too."""
        noted: dict[str, None] = {}
        with warnings.catch_warnings():
            show = warnings.showwarning

            def note(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
                if issubclass(category, EcmWarning):
                    noted[str(message)] = None
                show(message, category, *place, **more)

            warnings.showwarning = note
            yield
        if noted:
            self.report.heading("Warnings")
        for message in noted:
            self.report.warning(message)

    def write(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Write everything, each file atomically, and the report last."""
        from ecmblocks.studies.records import write

        if self.out is None:
            return
        texts = self._texts | {REPORT: self.report.html()}
        for name in [*texts, *(f"{name}.csv" for name in tables)]:
            check_output(self.out / name, self._inputs)
        for name, table in tables.items():
            write(table, self.out / f"{name}.csv")
        for name, text in texts.items():
            write_text(self.out / name, text)
