"""The output folder, in which nothing looks finished until everything is."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dafw._offline.member_files import MemberFile
from dafw._offline.members import Member, Write
from dafw._offline.restarts.member import Restart
from dafw._offline.statistics import write_statistics
from dafw._support import InputError, LibraryLock, reason_of, xr
from dafw._support.errors import StorageError
from dafw._support.files import lock_in

STATISTICS = "statistics.nc"
_UNFINISHED = ".unfinished"


class OutputFolder:
    """Gets a file or folder for each `analysed` member, and then the statistics. It replaces none of the `inputs`."""

    def __init__(self, path: Path, analysed: Sequence[Restart], inputs: Sequence[Path], increments: bool) -> None:
        self.path, self.unfinished = path, path / _UNFINISHED
        self._members, self._increments = {member.label: member for member in analysed}, increments
        self._names = [*map(self._name_of, analysed), STATISTICS]
        self._files = [  # each where it is written, and where it belongs
            (self._part(self._name_of(member)) / file, path / self._name_of(member) / file)
            for member in analysed
            for file in ([""] if increments else member.files)
        ]
        self._files.append((self._part(STATISTICS), path / STATISTICS))
        if path.exists() and not path.is_dir():
            raise InputError(f"the output {path} is a file, and must be a folder")
        self._refuse_collisions(analysed)
        self._spare(inputs)

    def _name_of(self, member: Restart) -> str:
        path = member.stored.path
        name = path.resolve().name if path.name in ("", "..") else path.name  # a link keeps its own name
        is_renamed = self._increments and not isinstance(member.stored, MemberFile) and not name.endswith(".nc")
        return f"{name}.nc" if is_renamed else name

    def _refuse_collisions(self, analysed: Sequence[Restart]) -> None:
        owners = {STATISTICS: "the statistics", _UNFINISHED: "the unfinished files"}
        for member in analysed:
            name = self._name_of(member)
            if name in owners:
                raise InputError(
                    f"{member.label} and {owners[name]} would both be written to {self.path / name}; "
                    "each member needs a name of its own, which may be that of its folder"
                )
            owners[name] = member.label

    def _spare(self, inputs: Sequence[Path]) -> None:
        known = {identity_of(path): path for path in inputs if path.exists()}
        for _, target in self._files:
            for folder in (folder for folder in target.parents if folder.exists() and not folder.is_dir()):
                raise InputError(f"cannot write {target}: {folder} is a file")
            if target.is_dir():
                raise InputError(f"cannot write {target}: it is a folder")
            if target.exists() and identity_of(target) in known:
                given = known[identity_of(target)]
                raise InputError(f"the output {target} would overwrite the input {given}; choose another folder")
        for path in known.values():
            if path.is_dir() and path.resolve() in (self.path.resolve(), *self.path.resolve().parents):
                raise InputError(f"the output {self.path} lies in the member {path}; choose another folder")
            if self.unfinished.resolve() in path.resolve().parents:
                raise InputError(f"the input {path} was left by an analysis that did not finish")

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Keep other analyses out, and clear away what one that was killed has left. A failure leaves nothing."""
        is_new = not self.path.exists()
        with _writing(self.path):
            self.unfinished.mkdir(parents=True, exist_ok=True)
        lock = lock_in(self.unfinished, "analysis")
        try:
            self._clear()
            yield
        finally:
            self._clear()
            lock.release()
            with suppress(OSError):
                (self.unfinished / "lock").unlink(missing_ok=True)
                self.unfinished.rmdir()
                if is_new:
                    self.path.rmdir()  # if it is still empty

    def _clear(self) -> None:
        for path in self.unfinished.glob("*.part"):
            with suppress(OSError):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink()

    def _part(self, name: str) -> Path:
        return self.unfinished / f"{self._names.index(name)}.part"

    def require_room(self, working_bytes: int) -> None:
        """Refuse a disk that cannot hold the results beside a working copy of this size."""
        files = [member.stored.path / file for member in self._members.values() for file in member.files]
        copies = 0 if self._increments else sum(file.stat().st_size for file in files)
        needed, free = copies + working_bytes, shutil.disk_usage(self.path).free
        if 0 < free < needed:  # some file systems always report none
            raise StorageError(
                f"the analysis needs {needed / 1e6:,.1f} MB in {self.path}, and the disk has {free / 1e6:,.1f} MB free"
            )

    @contextmanager
    def writing(self, member: Member) -> Iterator[Write]:
        """Open the result of one member, under a name that no model would take for it."""
        restart = self._members[member.label]
        target, part = self.path / self._name_of(restart), self._part(self._name_of(restart))
        with _writing(target), restart.writing(part, LibraryLock(), increments=self._increments) as write:
            yield write

    def revised(self, member: Member) -> Member | None:
        """The result that has been written, if a hook may see it otherwise than the analysis did."""
        restart = self._members[member.label]
        if restart.hook is None or self._increments:
            return None
        return restart.copied_to(self._part(self._name_of(restart)))

    def finish(self, statistics: xr.Dataset) -> None:
        """Give every file its name, once all are on the disk. The statistics come last, and mark a whole result."""
        with _writing(self.path / STATISTICS):
            write_statistics(statistics, self._part(STATISTICS))
        for part, target in self._files:
            with _writing(target), part.open("rb+") as written:
                os.fsync(written.fileno())
        with _writing(self.path / STATISTICS):
            (self.path / STATISTICS).unlink(missing_ok=True)
        for part, target in self._files:
            with _writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                part.replace(target)


def identity_of(path: Path) -> tuple[int, int] | Path:
    """What all names and links of one file have in common."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        hint = "" if isinstance(error, OSError) else "; is the disk full?"
        raise StorageError(f"could not write {target}: {reason_of(error)}{hint}") from error
