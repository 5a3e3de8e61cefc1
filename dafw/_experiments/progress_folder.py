"""The folder beside an output in which runs keep their legs until all have finished."""

import shutil
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dafw._experiments.legs import Leg
from dafw._results import CheckpointFile, Key, RowBlock, block_outlines, pack_blocks
from dafw._support import DafwError, DafwWarning, InputError
from dafw._support.files import lock_in

_ABANDONED = "abandoned"


class ProgressFolder:
    """`OUTPUT.parts`. Every file appears in one step, and a checkpoint only after the rows that lead up to it."""

    def __init__(self, output: Path) -> None:
        self.folder = output.with_name(f"{output.name}.parts")
        self.manifest = self.folder / "manifest.npz"
        self._written: dict[Key, int] = {}  # each run's files of rows

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. On the way out, a folder that holds no progress is removed."""
        lock = lock_in(self.folder, "run")
        try:
            for leftover in self.folder.glob(".*.tmp"):
                leftover.unlink()
            yield
        finally:
            if not (self._has_progress() or self._continues()):
                self.clear()
            lock.release()
            if not self.manifest.exists():
                with suppress(OSError):  # the folder stays if it holds anything else
                    (self.folder / "lock").unlink(missing_ok=True)
                    self.folder.rmdir()

    def _has_progress(self) -> bool:
        return any(self.folder.glob("run-*/checkpoint.npz"))

    def _continues(self) -> bool:
        """Whether the manifest holds observations of earlier commands, which the next may not give again."""
        try:
            return self.manifest.exists() and any(self.reached().values())
        except InputError:  # what cannot be read is left alone
            return True

    def reached(self) -> dict[str, list[float]]:
        """For each scenario in the manifest, the model time up to which it had been run before, if any."""
        return CheckpointFile.read(self.manifest, header_only=True).header.get("reached", {})  # type: ignore[no-any-return]

    def furthest(self) -> int:
        """The most analyses that any run has made."""
        paths = self.folder.glob("run-*/checkpoint.npz")
        return max((CheckpointFile.read(path, header_only=True).header["completed"] for path in paths), default=0)

    def clear(self) -> None:
        """Remove the runs. The manifest goes first, so that a half-removed folder counts as empty."""
        self.manifest.unlink(missing_ok=True)
        self._written.clear()
        for folder in self.folder.glob("run-*"):
            shutil.rmtree(folder)

    def finish(self) -> None:
        """Remove everything, now that the output holds it."""
        self.clear()
        shutil.rmtree(self.folder / _ABANDONED, ignore_errors=True)

    def start_afresh(self) -> None:
        """Set aside the work of an interrupted run, in case leaving out --resume was a slip."""
        if self._has_progress():
            aside = self.folder / _ABANDONED
            shutil.rmtree(aside, ignore_errors=True)
            aside.mkdir()
            for path in (*self.folder.glob("run-*"), *self.folder.glob(self.manifest.name)):
                path.rename(aside / path.name)
            warnings.warn(
                f"starting afresh. The interrupted run is kept in {aside} until this one ends: to go on with it, "
                f"make that folder {self.folder.name} and use --resume",
                DafwWarning,
                stacklevel=2,
            )
        self.clear()

    def _run_folder(self, key: Key) -> Path:
        return self.folder / "-".join(map(str, ("run", *key)))

    def checkpoint_path(self, key: Key) -> Path:
        """Where a run's latest checkpoint is."""
        return self._run_folder(key) / "checkpoint.npz"

    def checkpoint(self, key: Key, *, header_only: bool = False) -> CheckpointFile | None:
        """A run's latest checkpoint, if it has one."""
        path = self.checkpoint_path(key)
        return CheckpointFile.read(path, header_only=header_only) if path.exists() else None

    def _add_blocks(self, key: Key, first: int, blocks: Iterable[RowBlock], number: int = 0) -> None:
        try:
            self._run_folder(key).mkdir(exist_ok=True)
        except OSError as error:
            raise DafwError(f"could not write {self._run_folder(key)}: {error.strerror}") from error
        pack_blocks(blocks).write(self._run_folder(key) / f"rows-{first:012d}-{number:09d}.npz")

    def add(self, key: Key, leg: Leg) -> None:
        """Store a leg. It replaces one from the same start whose checkpoint was never written."""
        if leg.checkpoint is not None and leg.checkpoint.header["completed"] > leg.first:
            self._add_blocks(key, leg.first, leg.blocks)
            self._seal(key, leg.checkpoint, self._written.get(key, 0) + 1)

    def take_over(self, key: Key, blocks: Iterable[RowBlock], checkpoint: CheckpointFile) -> None:
        """Store a run from a finished result, a block at a time."""
        count = 0
        for count, block in enumerate(blocks, start=1):
            self._add_blocks(key, 0, [block], count)
        self._seal(key, checkpoint, count)

    def _seal(self, key: Key, checkpoint: CheckpointFile, row_files: int) -> None:
        (checkpoint | CheckpointFile({"row_files": row_files})).write(self.checkpoint_path(key))
        self._written[key] = row_files

    def go_on(self, key: Key) -> bool:
        """Get ready to add to a run. If any of its files is lost, remove the rest and return False."""
        files = self.row_files(key)
        if self.checkpoint_path(key).exists() and self.is_whole(key, files):
            self._written[key] = len(files)
            return True
        had_progress = self.checkpoint_path(key).exists() or len(list(self._run_folder(key).glob("rows-*"))) > 1
        self.checkpoint_path(key).unlink(missing_ok=True)
        shutil.rmtree(self._run_folder(key), ignore_errors=True)
        return not had_progress

    def is_whole(self, key: Key, files: Sequence[Path]) -> bool:
        """Whether these are all the `row_files` that the run has written."""
        if (checkpoint := self.checkpoint(key, header_only=True)) is None:
            return not self._written.get(key)
        if "row_files" in checkpoint.header:
            return bool(len(files) == checkpoint.header["row_files"])
        # Release 0.2.0 did not count them, but every analysis has a log evidence.
        outlines = (item for path in files for item in block_outlines(CheckpointFile.read(path, header_only=True)))
        rows = sum(shape[0] for name, _, shape in outlines if name == "log_evidence")
        return bool(rows >= checkpoint.header["completed"])

    def row_files(self, key: Key) -> list[Path]:
        """The files of rows up to a run's checkpoint, in order."""
        checkpoint = self.checkpoint(key, header_only=True)
        completed = 0 if checkpoint is None else checkpoint.header["completed"]
        files = sorted(self._run_folder(key).glob("rows-*.npz"))
        return [path for path in files if int(path.name.split("-")[1]) < completed]
