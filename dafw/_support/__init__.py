"""Errors, array types, files, memory, threads, compiling and random streams. It imports no other layer."""

from dafw._support.abandoning import Abandoned, require_wanted, wanted_while
from dafw._support.arrays import AnyArray, Array, Indices, Mask, read_only, require_finite, unmasked
from dafw._support.compiling import compiled, lean
from dafw._support.errors import DafwError, DafwWarning, InputError, NumericalError, StorageError, located, unknown_name
from dafw._support.files import PathLike, check_writable, replacing
from dafw._support.late import mpl, netCDF4, pd, plt, special, xr
from dafw._support.memory import require_memory
from dafw._support.netcdf_access import mapped, opened_apart, opened_handle, opened_to_keep, write_netcdf
from dafw._support.netcdf_lock import LIBRARY_ERRORS, LibraryLock, one_thread, reason_of
from dafw._support.netcdf_names import name_fault
from dafw._support.streams import normals, stream
from dafw._support.threads import chosen_threads, serial_blas, set_threads, task_threads, thread_count
