"""The format of checkpoints: a zip of NumPy arrays with a JSON header. It holds no pickles."""

import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np

from dafw._results.description import FORMAT_VERSION, ResultVariable, RowBlock
from dafw._support import AnyArray, InputError, replacing


@attrs.frozen(eq=False)
class CheckpointFile:
    """Plain data, and arrays by name."""

    header: dict[str, Any] = attrs.field(factory=dict)
    arrays: dict[str, AnyArray] = attrs.field(factory=dict)

    def __or__(self, other: "CheckpointFile") -> "CheckpointFile":
        return CheckpointFile(self.header | other.header, self.arrays | other.arrays)

    def under(self, prefix: str) -> dict[str, AnyArray]:
        """The arrays named `prefix/...`, without that prefix."""
        return {name[len(prefix) + 1 :]: item for name, item in self.arrays.items() if name.startswith(f"{prefix}/")}

    def write(self, path: Path) -> None:
        """Replace `path` in one step."""
        header = json.dumps({"format_version": FORMAT_VERSION, **self.header}).encode()
        with replacing(path) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.frombuffer(header, np.uint8), **self.arrays)

    @classmethod
    def read(cls, source: Path | IO[bytes], *, header_only: bool = False) -> "CheckpointFile":
        """Read a file, whose checksums show any damage."""
        try:
            with np.load(source, allow_pickle=False) as file:
                header = json.loads(file["header"].tobytes())
                if (version := header["format_version"]) > FORMAT_VERSION:
                    raise ValueError(f"it has format version {version}, and this dafw reads up to {FORMAT_VERSION}")
                return cls(header, {} if header_only else {name: file[name] for name in file if name != "header"})
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            name = source if isinstance(source, Path) else "stored in the result"
            reason = "it is no dafw checkpoint" if "pickle" in str(error) else getattr(error, "strerror", None) or error
            raise InputError(f"cannot read the checkpoint {name}: {reason}") from None


def pack_blocks(blocks: Iterable[RowBlock]) -> CheckpointFile:
    """Rows of a result in this format."""
    stored = CheckpointFile({"pieces": []})
    for number, block in enumerate(blocks):
        variable = attrs.asdict(block.variable) | {"padding": str(block.variable.padding)}  # JSON has no NaN
        stored.header["pieces"].append({"name": block.name, "shape": block.values.shape, "variable": variable})
        stored.arrays[f"values/{number}"] = block.values
        if block.rows is not None:
            stored.arrays[f"rows/{number}"] = block.rows
    return stored


def block_outlines(stored: CheckpointFile) -> list[tuple[str, ResultVariable, list[int]]]:
    """The name, variable and shape of each block, from the header alone."""

    def variable(dimensions: list[str], padding: str, **others: Any) -> ResultVariable:
        return ResultVariable(tuple(dimensions), padding=float(padding), **others)

    return [(item["name"], variable(**item["variable"]), item["shape"]) for item in stored.header["pieces"]]


def unpack_blocks(stored: CheckpointFile) -> list[RowBlock]:
    """The reverse of `pack_blocks`."""
    return [
        RowBlock(name, variable, stored.arrays.get(f"rows/{number}"), stored.arrays[f"values/{number}"])
        for number, (name, variable, _) in enumerate(block_outlines(stored))
    ]
