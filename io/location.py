"""Files and folders, on the local disk or in an object store."""

import errno
import json
import os
import re
import shutil
import tempfile
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import xxhash

from canonblup.io.store import remote

PathLike = str | os.PathLike[str]

DRAFT = ".canonblup-draft"
_BLOCK = 1 << 20


def digest(*parts: Any) -> str:
    """A fingerprint of plain data."""
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True).encode())


@dataclass(frozen=True, repr=False)
class Location:
    url: str  # an absolute local path, or a URL

    @classmethod
    def of(cls, path: PathLike, base: "Location | None" = None) -> "Location":
        text = re.sub(r"^(?:file|local)://(?:localhost(?=/))?|^file:(?=/)", "", os.fspath(path))
        if "://" in text:
            protocol, _, rest = text.partition("://")
            return cls(f"{protocol.lower()}://{rest.rstrip('/')}")
        text = os.path.expanduser(text)
        if base and not base.is_local and not os.path.isabs(text):
            scheme, _, folder = base.url.partition("://")
            return cls(f"{scheme}://{os.path.normpath(f'{folder}/{text}')}")
        return cls(os.path.abspath(os.path.join(base.url if base else "", text)))

    def __str__(self) -> str:
        """The URL without anything that could be a credential."""
        return self.url if self.is_local else remote.without_credentials(self.url)

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Location":
        return Location(f"/{name}" if self.url == "/" else f"{self.url}/{name}")

    @property
    def protocol(self) -> str:
        """Empty for a local path."""
        return "" if self.is_local else self.url.partition("://")[0]

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_s3(self) -> bool:
        return self.protocol in remote.S3

    @property
    def is_web(self) -> bool:
        return self.protocol in remote.WEB

    @property
    def parents(self) -> list["Location"]:
        """The folders above it, from the nearest up to the root or the bucket."""
        above = self.url != "/" if self.is_local else "/" in self.url.partition("://")[2].strip("/")
        return [self.parent, *self.parent.parents] if above else []

    def relative_to(self, folder: "Location") -> str | None:
        """None unless they share more than the root of the disk."""
        shared = {folder, *folder.parents} & {self, *self.parents} - {Location("/")}
        return os.path.relpath(self.url, folder.url) if shared else None

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url.partition("?")[0] if self.is_web else self.url))

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    @property
    def fs(self) -> Any:
        import fsspec

        return fsspec.filesystem("file") if self.is_local else remote.filesystem(self.url)

    def open(self, mode: str = "rb") -> BinaryIO:
        if self.is_web:
            return remote.patiently(self.protocol, self._download)
        return cast(BinaryIO, (open if self.is_local else self.fs.open)(self.url, mode))

    def _download(self) -> BinaryIO:
        """Many web servers cannot send a part of a file, which a reader that seeks would need."""
        with tempfile.NamedTemporaryFile() as copy:
            self.fs.get_file(self.url, copy.name)
            return open(copy.name, "rb")  # outlives its name

    def exists(self) -> bool:
        """A failure to find out is an error, which it is not in fsspec's own `exists`."""
        if self.is_local:
            return os.path.exists(self.url)
        try:
            remote.patiently(self.protocol, lambda: self.fs.info(self.url))
        except FileNotFoundError:
            return False
        return True

    def names(self) -> list[str]:
        """What a folder holds; nothing if it does not exist."""
        try:
            found = os.listdir(self.url) if self.is_local else self.fs.ls(self.url, detail=False)
        except FileNotFoundError:
            return []
        return [os.path.basename(path) for path in found]

    def make_folder(self) -> None:
        if self.is_local:
            os.makedirs(self.url, exist_ok=True)

    def read_bytes(self) -> bytes:
        if not self.is_local:
            return bytes(self.fs.cat_file(self.url))
        with self.open() as file:
            return file.read()

    def read_start(self, count: int) -> bytes:
        with self.open() as file:
            return file.read(count)

    def read_into(self, target: memoryview, start: int) -> None:
        """Fills the bytes of `target`, from `start` on."""
        if not self.is_local:
            target[:] = self.fs.cat_file(self.url, start=start, end=start + len(target))
            return
        with open(self.url, "rb") as file:
            file.seek(start)
            if file.readinto(target) < len(target):
                raise OSError(errno.EIO, "the file is cut short", self.url)

    def write_whole(self, content: bytes) -> None:
        """Readers see the old content or the new, never a part."""
        if not self.is_local:
            self.fs.pipe_file(self.url, content)
            return
        draft = self.parent / f".{self.name}{DRAFT}"
        try:
            with draft.open("wb") as file:
                file.write(content)
            draft.flush()
            draft.move(self)
        finally:
            draft.remove()

    def flush(self) -> None:
        """Makes a file outlast a power cut."""
        if self.is_local:
            with self.open("r+b") as file:
                os.fsync(file.fileno())

    def copy(self, target: "Location") -> None:
        if self.is_local and target.is_local:
            shutil.copyfile(self.url, target.url)
        elif self.is_s3 and target.is_s3:
            target.fs.cp_file(self.url, target.url)  # within the server
        else:
            with self.open() as reader, target.open("wb") as writer:
                shutil.copyfileobj(reader, writer, 8 * _BLOCK)

    def move(self, target: "Location") -> None:
        """In an object store this is a copy, which appears whole, and then a removal."""
        if self.is_local:
            os.replace(self.url, target.url)
        else:
            self.copy(target)
            self.remove()

    def remove(self) -> None:
        try:
            (os.remove if self.is_local else self.fs.rm_file)(self.url)
        except FileNotFoundError:
            return

    def checksum(self) -> str:
        """Changes with the content, even if the size and the time stamp do not. S3 keeps such a
        tag for each object, which saves the download."""
        tag = self.fs.info(self.url).get("ETag") if self.is_s3 else None
        return digest(tag) if tag else self.content_checksum()

    def checksums(self) -> dict[str, str]:
        """Those of a folder's files that one listing can tell."""
        try:
            found = self.fs.ls(self.url, detail=True) if self.is_s3 else []
        except FileNotFoundError:
            return {}
        return {os.path.basename(o["name"]): digest(o["ETag"]) for o in found if o.get("ETag")}

    def content_checksum(self) -> str:
        hasher = xxhash.xxh3_128()
        with self.open() as file:
            while block := file.read(_BLOCK):
                hasher.update(block)
        return hasher.hexdigest()
