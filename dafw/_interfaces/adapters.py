"""Turns a function that a user already has into a ForwardModel, and holds what that shares with a program."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import attrs
import numpy as np

from dafw import fields
from dafw._grids.cf.preparing import increasing, without_one_time
from dafw._interfaces.models import ForwardModel, Parameters
from dafw._state import Axis, Space, Window
from dafw._support import Array, InputError, NumericalError, located, read_only


def _names(value: Collection[str]) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


def _labelled_or_array(value: Any) -> Any:
    if isinstance(value, Mapping) or hasattr(value, "indexes"):  # a DataArray's labels say which way it runs
        return value
    try:
        if np.ma.asarray(value).dtype.kind in "mM":
            raise TypeError
        return np.array(np.ma.asarray(value, dtype=float).filled(np.nan))
    except (TypeError, ValueError):
        raise InputError(f"initial_mean and initial_variance must be plain numbers, not {value!r}") from None


def _in_state_order(values: Any, space: Space) -> Any:
    """The numbers of a DataArray, turned and transposed as the space's axes are if it has those."""
    names = [axis.name for axis in space.axes]
    if space.variables[1:] or not set(names) <= set(values.dims):
        return values.values
    return without_one_time(increasing(values).to_dataset(name="state")).state.transpose(..., *names).values


_SAME: Any = attrs.cmp_using(eq=np.array_equal, require_same_type=False)


@attrs.frozen(kw_only=True)
class _Adapter(ForwardModel):
    initial_mean: Any = attrs.field(converter=_labelled_or_array, eq=_SAME, hash=False)
    initial_variance: Any = attrs.field(default=0.0, converter=_labelled_or_array, eq=_SAME, hash=False)
    normals: int = fields.count(0, least=0)
    grid: Space | None = None
    keeps: tuple[str, ...] = attrs.field(default=(), converter=_names)
    parameter_names: tuple[str, ...] = attrs.field(default=(), converter=_names)
    time_units: str = "1"

    def __attrs_post_init__(self) -> None:
        if self.grid is None and hasattr(self.initial_mean, "data_vars"):
            object.__setattr__(self, "grid", Space.from_dataset(self.initial_mean))
        space = self.space
        for name in ("initial_mean", "initial_variance"):
            values = getattr(self, name)
            if hasattr(values, "indexes") and not isinstance(values, Mapping):
                values = _labelled_or_array(values.values if self.grid is None else _in_state_order(values, space))
            if isinstance(values, Mapping) or (space.mask is not None and values.shape == space.shape):
                values = space.join(values if isinstance(values, Mapping) else {space.fields[0].name: values})
            elif values.shape not in ((), (space.size,)) and (values.shape != space.shape or values.size != space.size):
                shape = (space.size,) if space.variables else space.shape
                raise InputError(f"{name} must be a number or of shape {shape}, or give each variable by name")
            if not np.isfinite(values).all():
                raise InputError(f"{name} must be finite and not masked, but for the cells that the Space's mask hides")
            object.__setattr__(self, name, read_only(values))
        if (self.initial_variance < 0).any():
            raise InputError("initial_variance must have no variance negative")

    @functools.cached_property
    def space(self) -> Space:
        if self.grid is not None:
            return self.grid
        if isinstance(self.initial_mean, Mapping) or self.initial_mean.ndim > 3:
            raise InputError("without a grid, initial_mean must be an array of at most three dimensions, or a Dataset")
        shape = self.initial_mean.shape or (1,)
        names = "zyx"[-len(shape) :]
        return Space(Axis(name, size, -0.5, size - 0.5, discrete=True) for name, size in zip(names, shape, strict=True))

    def initial(self, noise: Array, parameters: Parameters) -> Array:
        return np.asarray(self.initial_mean.ravel() + np.sqrt(self.initial_variance.ravel()) * noise)

    def noise_shape(self, window: Window) -> tuple[int, ...]:
        return (self.normals,)

    def _flat(self, state: Any, member: int) -> Array:
        space = self.space
        if isinstance(state, Mapping):
            with located(f"the state returned for member {member}"):
                return space.join(state).reshape(space.size)
        shape = (space.size,) if space.variables else space.shape
        if state is None or np.atleast_1d(state).shape != shape:
            found = "None" if state is None else np.shape(state)
            raise InputError(f"the state returned for member {member} must have shape {shape}, not {found}")
        values: Array = np.ma.filled(np.ma.array(state, dtype=float, copy=True, ndmin=1), np.nan)
        return values if space.variables else space.join({"state": values})


def _first_arguments(step: Callable[..., Any]) -> set[str]:
    """The names that a call with three positional arguments cannot also give as keywords."""
    try:
        arguments = list(inspect.signature(step, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):  # compiled code may have no signature
        return set()
    return {argument.name for argument in arguments[:3] if argument.kind is argument.POSITIONAL_OR_KEYWORD}


@attrs.frozen(kw_only=True)
class FunctionModel(_Adapter):
    """A plain Python function of one member: `step(state, start, stop)` returns the state at `stop`.

    Attributes:
        step: gets an array in the shape of the grid, or a Dataset if the state has variables, and returns the
            same or a dict. It also gets `noise=`, if it takes normals, and each estimated parameter by its name.
        initial_mean, initial_variance: the normal prior at the start, as a number, an array, or by variable.
        normals: how many standard normals the function needs for one window. It must draw none itself.
        grid: the `Space`. By default it is that of a Dataset `initial_mean`, or else the cells are just numbered.
        keeps, parameter_names, time_units: as in `ForwardModel`.
    """

    needs_no_copies = True

    step: Callable[..., Any] = attrs.field(validator=attrs.validators.is_callable())

    def validate(self, scenario: Any) -> None:
        estimated = [name for name in scenario.parameters if name in self.parameter_names]
        self._check_noise(estimated)
        for name in _first_arguments(self.step) & set(estimated):
            raise InputError(
                f"{name!r} names both a parameter and one of the function's first three arguments, "
                "which take the state and the times; rename one of them"
            )

    def _check_noise(self, parameters: Collection[str]) -> None:
        if self.normals and "noise" in parameters:
            raise InputError("the function gets its normals as `noise`, so give the parameter another name")

    def advance(self, state: Array, window: Window, noise: Array, parameters: Parameters) -> Array:
        self._check_noise(parameters)  # a twin's own model has not been validated
        given = {name: values.copy() for name, values in parameters.items()}
        given |= {"noise": noise.copy()} if self.normals else {}
        advanced = np.empty_like(state)
        for member, own in enumerate(state.copy()):  # the function may work in place
            values = self.space.to_dataset(own) if self.space.variables else self.space.on_grid(own)
            try:
                returned = self.step(values, window.start, window.stop, **{k: v[member] for k, v in given.items()})
            except Exception as error:
                raise NumericalError(f"the function failed for member {member}: {error!r}") from error
            advanced[member] = self._flat(returned, member)
        return advanced
