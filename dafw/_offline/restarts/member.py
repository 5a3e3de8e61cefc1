"""A member on disk as the analysis sees it: through its view, and through the user's hook."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import attrs
import numpy as np

from dafw._offline.member_files import MemberFile, writing_increments
from dafw._offline.members import Change, Read, Write, Written
from dafw._offline.restarts.hook import Hook
from dafw._offline.restarts.joined import Joined, spread_out
from dafw._offline.restarts.view import View
from dafw._support import AnyArray, LibraryLock, located, xr


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Restart:
    """The `stored` member without its `halo`, with the slices `at` first, and with what the `hook` derives."""

    stored: MemberFile | Joined
    halo: Mapping[str, int]
    at: Mapping[str, str]
    hook: Hook | None
    reconciled: set[str] = attrs.field(factory=set)  # the variables that were changed once the hook had seen them

    @property
    def label(self) -> str:
        """Its path."""
        return self.stored.label

    @property
    def files(self) -> list[str]:
        """Their names from its path on. That of a member that is one file is empty."""
        return list(self.stored.files) if isinstance(self.stored, Joined) else [""]

    @functools.cached_property
    def view(self) -> View:
        """Which of the stored cells are analysed."""
        if not (self.halo or self.at):
            return View({}, {})
        with self.stored.described() as dataset, located(self.label):
            return View.of(dataset, self.halo, self.at)

    def _derived(self, dataset: xr.Dataset) -> xr.Dataset:
        return dataset if self.hook is None else self.hook.derived(dataset, self.label)

    @contextmanager
    def described(self) -> Iterator[xr.Dataset]:
        """All its variables, decoded but for times, and read only where they are used."""
        view = self.view
        with self.stored.described() as dataset:
            yield view.of_dataset(self._derived(dataset))

    @contextmanager
    def reading(self) -> Iterator[Read]:
        """Open it for reading."""
        view = self.view
        if self.hook is None and not view.indices:
            with self.stored.reading() as read:
                yield read
            return
        with self.stored.described() as dataset, self.stored.reading() as read:
            derived = self._derived(dataset)

            def in_view(name: str) -> AnyArray:
                stored = read(name) if name in dataset.variables else np.asarray(derived[name].values, dtype=float)
                return view.of_array(stored, (dataset if name in dataset.variables else derived)[name].dims)

            yield in_view

    @contextmanager
    def writing(self, target: Path, lock: LibraryLock, *, increments: bool) -> Iterator[Write]:
        """Open its result at `target`: a copy that is changed in place, or else a new file of `increments`."""
        view, held = self.view, dict[str, Change]()
        opened = functools.partial(writing_increments, self.stored) if increments else self.stored.changing_a_copy
        if self.hook is None and not view.indices:  # describing a member costs as much as writing it
            with opened(target, lock) as write:
                yield write
            return
        with self.stored.described() as dataset, opened(target, lock) as write:
            shapes = {name: item.shape for name, item in view.of_dataset(self._derived(dataset)).variables.items()}

            def take(change: Change) -> Written:
                if change.name in dataset.variables:
                    whole = view.as_stored(change, dataset.variables[change.name])
                    if self.hook is None or not self.hook.reconciles:
                        written = write(whole)
                        return written._replace(state=view.of_array(written.state, dataset[change.name].dims))
                    held[change.name] = whole
                return Written(spread_out(change, shapes[change.name]))

            yield take
            if self.hook is not None and self.hook.reconciles:
                for change in self.hook.reconciled(dataset, held, self.label):
                    self.reconciled.add(change.name)
                    write(change)

    def copied_to(self, path: Path) -> Restart:
        """The same member, read from its copy."""
        return attrs.evolve(self, stored=attrs.evolve(self.stored, path=path))
