"""An external program as a ForwardModel."""

import re
import shlex
import shutil
import signal
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from dafw import fields
from dafw._interfaces.adapters import _Adapter
from dafw._interfaces.models import Parameters
from dafw._interfaces.programs.files import (
    check_names,
    input_entries,
    read_output,
    require_room,
    temporary_folder,
    write_input,
)
from dafw._interfaces.programs.guarding import start_guardian
from dafw._interfaces.programs.running import POLL, Ending, run_program
from dafw._state import Window
from dafw._support import Array, InputError, NumericalError, StorageError, located, require_wanted, thread_count

_WINDOWS_PATH = re.compile(r"""(^|[\s"'=])([A-Za-z]:|\.\.?)\\\w""")


def _files(folder: Path, member: int) -> tuple[Path, Path]:
    return folder / f"{member}.input.nc", folder / f"{member}.output.nc"


def _arguments(command: Any) -> tuple[str, ...]:
    if not isinstance(command, str):
        return tuple(map(str, command))
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    if sys.platform == "win32" or _WINDOWS_PATH.search(command):
        words.escape = ""  # a backslash then separates folders
    try:
        return tuple(words)
    except ValueError as error:
        raise InputError(f"ProgramModel.command cannot be split into words ({error}); give it as a list") from None


@attrs.frozen(kw_only=True)
class ProgramModel(_Adapter):
    """An external program, run once for each member and window, that exchanges netCDF files.

    The input holds `state`, `start`, `stop`, any `noise`, and the estimated parameters. The output must hold
    `state`. A state with variables has those in its place. The other settings are those of `FunctionModel`.
    Whatever the program leaves running is stopped when it ends, and the program is stopped when dafw ends.

    Attributes:
        command: the program and its arguments, in which {input} and {output} stand for the files. No shell runs.
        time_limit: in seconds, for one call.
    """

    needs_no_copies = True

    command: tuple[str, ...] = attrs.field(converter=_arguments)
    time_limit: float = fields.positive(600.0)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if not all(any(mark in part for part in self.command) for mark in ("{input}", "{output}")):
            raise InputError("ProgramModel.command must name the files {input} and {output}")
        if shutil.which(self.command[0]) is None:
            raise InputError(f"the program {self.command[0]!r} was not found, or is not executable")

    def validate(self, scenario: Any) -> None:
        estimated = {name: prior for name, prior in scenario.parameters.items() if name in self.parameter_names}
        parameters = {name: np.zeros(prior.size or ()) for name, prior in estimated.items()}
        state, noise = np.zeros(self.space.size), np.zeros(self.normals)
        check_names(input_entries(self.space, state, Window(0.0, 1.0), noise, parameters))

    def advance(self, state: Array, window: Window, noise: Array, parameters: Parameters) -> Array:
        start_guardian()
        stop, members = threading.Event(), range(len(state))
        with temporary_folder() as folder, ThreadPoolExecutor(thread_count()) as pool:
            for member in members:
                own = {name: values[member] for name, values in parameters.items()}
                entries = input_entries(self.space, state[member], window, noise[member], own)
                if member == 0:  # a twin's own model has not been validated
                    check_names(entries)
                write_input(_files(folder, member)[0], self.space, entries)
            try:
                calls = [pool.submit(self._call, folder, member, stop) for member in members]
                return np.array([self._collect(calls[member], folder, member) for member in members])
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)

    def _call(self, folder: Path, member: int, stop: threading.Event) -> Ending:
        given, written = map(str, _files(folder, member))
        command = [part.replace("{input}", given).replace("{output}", written) for part in self.command]
        return run_program(command, self.time_limit, stop)

    def _collect(self, call: Future[Ending], folder: Path, member: int) -> Array:
        require_wanted()
        while not wait([call], POLL).done:
            require_wanted()
        given, written = _files(folder, member)
        failed = f"the program {self.command[0]} failed for member {member}"
        with located(failed):
            ending = call.result()
        try:
            self._require_success(ending, written)
            state = read_output(written, self.space)
        except NumericalError as error:
            require_room(folder, self._input_bytes(given))  # with none, the member is not to blame
            raise NumericalError(f"{failed}: {error}. {ending.last_words}") from None
        return self._flat(state, member)

    def _input_bytes(self, given: Path) -> int:
        return given.stat().st_size if given.exists() else 8 * self.space.size  # the program may have moved it

    def _require_success(self, ending: Ending, written: Path) -> None:
        if ending.status is None:
            raise NumericalError(f"it passed the time limit of {self.time_limit:g} s")
        if sys.platform != "win32" and ending.status == -signal.SIGXFSZ:
            raise StorageError(
                f"the program could not write {written}, or another file, for the limit on a file's size"
            )
        if ending.status:
            raise NumericalError(f"it exited with status {ending.status}")
