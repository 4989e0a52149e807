"""The files that each call of a program gets, as they were when the ``Command`` was made."""

import hashlib
import pathlib
import shutil
import stat
from collections.abc import Iterator
from typing import NamedTuple

_LARGEST_HELD = 2**20  # bytes


class File(NamedTuple):
    """One file or folder to copy.

    Attributes:
        name: Its path within a call's directory.
        source: Where it came from.
        mode: Its type and permissions.
        digest: A hash of its content.
        content: That of a small file, which so reaches workers on other machines. A large one would be sent with
            every call, so it is copied from ``source`` instead.
    """

    name: str
    source: pathlib.Path
    mode: int
    digest: str = ""
    content: bytes | None = None

    def copy_into(self, directory: pathlib.Path) -> None:
        target = directory / self.name
        if stat.S_ISDIR(self.mode):
            target.mkdir()
            return
        if self.content is not None:
            target.write_bytes(self.content)
        elif file_digest(shutil.copyfile(self.source, target)) != self.digest:
            raise ValueError(f"{self.source} has changed since the Command was made.")
        target.chmod(stat.S_IMODE(self.mode))


def read_files(path: pathlib.Path, name: str) -> Iterator[File]:
    """The file at ``path``, or the folder followed by all that it holds."""
    status = path.stat()
    if path.is_dir():
        yield File(name, path, status.st_mode)
        for child in sorted(path.iterdir()):
            yield from read_files(child, f"{name}/{child.name}")
    elif not path.is_file():
        raise ValueError(f"{path} is neither a regular file nor a folder, so it cannot be copied.")
    elif status.st_size > _LARGEST_HELD:
        yield File(name, path, status.st_mode, file_digest(path))
    else:
        content = path.read_bytes()
        yield File(name, path, status.st_mode, hashlib.sha256(content).hexdigest(), content)


def file_digest(path: pathlib.Path) -> str:
    """The SHA-256 of its content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
