"""Files and folders, on the local disk or in an object store."""

import json
import os
import re
from dataclasses import dataclass
from typing import Any, BinaryIO, cast

import xxhash

from canonblup.io.errors import InputError

_BLOCK = 1 << 20


def digest(*parts: Any) -> str:
    """A fingerprint of plain data."""
    return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True).encode())


@dataclass(frozen=True, repr=False)
class Location:
    url: str  # an absolute local path, or a URL

    @classmethod
    def of(cls, path: "str | os.PathLike[str]", base: "Location | None" = None) -> "Location":
        text = os.fspath(path).removeprefix("file://")
        if "://" in text:
            return cls(text.rstrip("/"))
        text = os.path.expanduser(text)
        if base and not base.is_local and not os.path.isabs(text):
            scheme, _, folder = base.url.partition("://")
            return cls(f"{scheme}://{os.path.normpath(f'{folder}/{text}')}")
        return cls(os.path.abspath(os.path.join(base.url if base else "", text)))

    def __str__(self) -> str:
        """The URL without anything that could be a credential."""
        return self.url if self.is_local else re.sub(r"(?<=://).*@|\?.*=.*", "", self.url)

    __repr__ = __str__

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def parent(self) -> "Location":
        return Location(os.path.dirname(self.url))

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    @property
    def fs(self) -> Any:
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file")
        protocol = self.url.partition("://")[0]
        try:
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            remedy = "Install canonblup with its 's3' extra." if protocol == "s3" else str(error)
            raise InputError(f"{self}: cannot open {protocol}:// locations. {remedy}") from None

    def open(self, mode: str = "rb") -> BinaryIO:
        return cast(BinaryIO, (open if self.is_local else self.fs.open)(self.url, mode))

    def exists(self) -> bool:
        return os.path.exists(self.url) if self.is_local else bool(self.fs.exists(self.url))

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
        with self.open() as file:
            return file.read()

    def write_whole(self, content: bytes) -> None:
        """Readers see the old content or the new, never a part."""
        if not self.is_local:
            self.fs.pipe_file(self.url, content)
            return
        draft = self.parent / f".{self.name}.canonblup-draft"
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.move(self)
        finally:
            draft.remove()

    def move(self, target: "Location") -> None:
        """In an object store this is a copy, which appears whole, and then a removal."""
        if self.is_local:
            os.replace(self.url, target.url)
        else:
            self.fs.cp_file(self.url, target.url)
            self.remove()

    def remove(self) -> None:
        try:
            (os.remove if self.is_local else self.fs.rm_file)(self.url)
        except FileNotFoundError:
            return

    def checksum(self) -> str:
        """Of the content, since a file can change while its size and time stamp do not."""
        hasher = xxhash.xxh3_128()
        with self.open() as file:
            while block := file.read(_BLOCK):
                hasher.update(block)
        return hasher.hexdigest()
