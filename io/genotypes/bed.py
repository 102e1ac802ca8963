"""Reads PLINK's binary files."""

from dataclasses import dataclass

import numpy as np

from canonblup.io.errors import InputError
from canonblup.io.genotypes.batch import Batch, Bytes, Contents, Take
from canonblup.io.genotypes.faults import PLINK, empty_file
from canonblup.io.genotypes.packing import hand_on, markers_at_a_time
from canonblup.io.genotypes.plink import BY_MARKER, MAGIC, read_fam, read_markers
from canonblup.io.genotypes.streams import Stream

_CACHED = 1 << 18  # bytes that are transposed at a time
_ALL_MISSING = 0x55
_TELLING = 50  # markers; with fewer, a real sample may well look like padding
_TOGETHER = "Use the .bed, .bim and .fam that were written together"


def read_bed(batch: Batch, take: Take, most_calls: int) -> Contents:
    warnings: list[str] = []
    bim, fam = batch.companions
    markers = read_markers(bim, batch.name_of(bim), warnings, alleles=True)
    samples = read_fam(fam, batch.name_of(fam), warnings)
    shape = _Shape(batch.name, batch.name_of(bim), batch.name_of(fam), len(markers), len(samples))
    step, last_bytes = markers_at_a_time(len(samples), most_calls), np.zeros(256, bool)
    first_bits = 0
    with Stream(batch.location, batch.name) as stream:
        _check_start(stream.read(len(BY_MARKER)), batch.name)
        if stream.size is not None:
            shape.check_size(stream.size - len(BY_MARKER))
        for first in range(0, len(markers), step):
            count = min(step, len(markers) - first)
            content = stream.read(count * shape.width)
            if len(content) < count * shape.width:
                shape.check_size(first * shape.width + len(content))
            rows = np.frombuffer(content, np.uint8).reshape(count, shape.width)
            last_bytes[rows[:, -1]] = True
            first_bits |= int(np.bitwise_or.reduce(rows[:, 0])) & 3
            hand_on(transposed(rows, len(samples)), first, take, most_calls)
        excess = sum(map(len, iter(lambda: stream.read(_CACHED), b"")))
        shape.check_size(len(markers) * shape.width + excess)
    shape.check_padding(np.flatnonzero(last_bytes).tolist(), varied=bool(first_bits))
    return Contents(samples, markers, False, warnings)


def transposed(rows: Bytes, samples: int) -> Bytes:
    """From four samples to a byte in PLINK's codes, to four markers to a byte in ours."""
    groups, width = -(-len(rows) // 4), rows.shape[1]
    calls = np.empty((groups, samples), np.uint8)
    across = min(width + width % 2, _CACHED // 4)  # even, to fill words of eight bytes
    down = min(max(_CACHED // (4 * across), 1), groups)
    squares = np.zeros((down, across, 4), np.uint8)  # each of four markers by four samples
    words = squares.reshape(-1).view("<u8")
    spare = np.empty_like(words)
    for group in range(0, groups, down):
        for byte in range(0, width, across):
            for k in range(4):
                part = rows[4 * group + k : 4 * (group + down) : 4, byte : byte + across]
                squares[: len(part), : part.shape[1], k] = part
                squares[len(part) :, :, k] = _ALL_MISSING
            # PLINK's 00, 01, 10 and 11 are two copies, missing, one copy and none.
            np.right_shift(words, 1, out=spare)
            spare &= 0x5555_5555_5555_5555
            words ^= spare
            words ^= 0xAAAA_AAAA_AAAA_AAAA
            # Swap the corners of each 2 x 2, and then the corner 2 x 2s.
            for shift, mask in ((6, 0x00CC_00CC_00CC_00CC), (12, 0x0000_F0F0_0000_F0F0)):
                np.right_shift(words, shift, out=spare)
                spare ^= words
                spare &= mask
                words ^= spare
                spare <<= shift
                words ^= spare
            target = calls[group : group + down, 4 * byte : 4 * (byte + across)]
            target[:] = squares.reshape(down, -1)[: len(target), : target.shape[1]]
    return calls


def _check_start(start: bytes, name: str) -> None:
    if not start:
        raise empty_file(name)
    if start == MAGIC + b"\0":
        raise InputError(
            f"{name}: the file is sample-major, as early versions of PLINK wrote it. Convert it "
            f"with: {PLINK} --bfile NAME --make-bed --out NEW"
        )
    if start != BY_MARKER:
        raise InputError(
            f"{name}: the file does not begin as PLINK's .bed files do. Write it again with "
            "plink --make-bed, and copy it as a binary file."
        )


@dataclass(frozen=True)
class _Shape:
    """What the .bim and the .fam say of the .bed, which itself holds no counts."""

    bed: str
    bim: str
    fam: str
    markers: int
    samples: int

    @property
    def width(self) -> int:
        return -(-self.samples // 4)

    def check_size(self, size: int) -> None:
        needed = self.markers * self.width
        if size == needed:
            return
        causes = ["the file is truncated" if size < needed else "the file is too long"]
        if size and size % self.width == 0:
            causes.append(f"the .bim should have {size // self.width:,} lines")
        if size and size % self.markers == 0:
            most = 4 * size // self.markers
            causes.append(f"the .fam should have {most - 3:,} to {most:,} lines")
        start = len(BY_MARKER)
        raise InputError(
            f"{self.bed}: the file has {start + size:,} bytes, but the {self.markers:,} marker(s) "
            f"of {self.bim} and the {self.samples:,} sample(s) of {self.fam} need "
            f"{start + needed:,}. So {', or '.join(causes)}. {_TOGETHER}, and copy them whole."
        )

    def check_padding(self, last_bytes: list[int], varied: bool) -> None:
        """The size cannot tell a .fam that is wrong by up to three lines, but the values of the
        markers' last bytes can. `varied` is whether the first sample is unlike padding."""
        used = (self.samples - 1) % 4 + 1
        if len({byte >> 2 * used for byte in last_bytes}) > 1:
            raise InputError(
                f"{self.bed}: there are calls for more samples than the {self.samples:,} of "
                f"{self.fam}, so the .fam has lost lines. {_TOGETHER}."
            )
        blank = not any(byte >> 2 * (used - 1) for byte in last_bytes)
        if blank and used > 1 and varied and self.markers >= _TELLING:
            raise InputError(
                f"{self.bed}: the last of the {self.samples:,} samples of {self.fam} has two "
                "copies of the first allele at every marker, which is how the file is padded, so "
                f"the .fam has too many lines. {_TOGETHER}. If the sample is real, put another "
                "one last, with plink --indiv-sort."
            )
