"""The containers of ROS: a ROS 1 bag, and ROS 2's SQLite and MCAP files, alone or in a folder.

rosbags reads a whole bag by its index. One that was cut has none, and is read from its start.
"""

import bz2
import collections
import contextlib
import dataclasses
import io
import re
import sqlite3
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from gekf_jax.checks import InputError

ROS1 = b"#ROSBAG V2.0\n"
MCAP = b"\x89MCAP0\r\n"
SQLITE = b"SQLite format 3\0"
_ZSTD = b"\x28\xb5\x2f\xfd"
# An MCAP file opens with a record that names its profile.
_ROS1_MCAP = re.compile(rb"(?s)\x89MCAP0\r\n\x01.{8}\x04\0\0\0ros1")
_HEAD = 32
_LARGEST_RECORD = 1 << 30

# A topic, its type, the time of arrival (ns), and the serialised message.
Found = Iterator[tuple[str, str, int, bytes]]


@dataclasses.dataclass
class Bag:
    """By topic and type, the arrival time (ns) and the bytes of each message."""

    messages: dict[tuple[str, str], list[tuple[int, bytes]]]
    ros1: bool = False
    whole: bool = True


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD)


def is_folder(path: Path) -> bool:
    """Whether it is the folder of a ROS 2 bag."""
    return path.is_dir() and bool(_storage_files(path))


def is_bag(path: Path, head: bytes) -> bool:
    """By the first bytes of a file, or by the files of a folder."""
    is_packed = head.startswith(_ZSTD) and path.name.endswith((".db3.zstd", ".mcap.zstd"))
    return head.startswith((ROS1, MCAP, SQLITE)) or is_packed or is_folder(path)


def _storage_files(folder: Path) -> list[Path]:
    parts = [p for p in folder.iterdir() if re.search(r"\.(db3|mcap)(\.zstd)?$", p.name)]
    return sorted(parts, key=lambda part: (len(part.name), part.name))


def read_messages(path: Path, types: Collection[str]) -> Bag:
    """Those of the given types."""
    from rosbags import rosbag1, rosbag2
    from rosbags.rosbag2.storage_mcap import McapReader

    parts = _storage_files(path) if path.is_dir() else [path]
    bag = Bag(collections.defaultdict(list))
    # Only the folder's metadata says whether the files or the messages are compressed.
    folder = path if path.is_dir() else path.parent
    metadata = folder / "metadata.yaml"
    if metadata.is_file() and b"zstd" in metadata.read_bytes():
        parts = [folder]
    for part in parts:
        head = b"" if part.is_dir() else _head(part)
        if head.startswith(_ZSTD):
            raise InputError(
                f"{part}: this ROS bag is compressed with Zstandard, and its metadata.yaml is "
                "missing. Put that beside it, or unpack it with `zstd -d`."
            )
        if _ROS1_MCAP.match(head):
            bag.ros1 = True
            _add(bag, _scanned(part, types))
            bag.whole &= _ends_with(part, MCAP)
            continue
        bag.ros1 = head.startswith(ROS1)
        reader: Any = rosbag1.Reader if bag.ros1 else McapReader if head[:8] == MCAP else None
        found: list = []
        try:
            if head.startswith(SQLITE):
                _gather(found, _query(part, types))
            else:
                _gather(found, _indexed((reader or rosbag2.Reader)(part), types))
        except InputError:
            raise
        except Exception:  # whatever a reader makes of damage
            bag.whole = False
            if reader is not None:
                found = _scanned(part, types)
        _add(bag, found)
    return bag


def _add(bag: Bag, found: list) -> None:
    for topic, kind, arrival, raw in found:
        # With no metadata, nothing else says that each message is compressed.
        if not bag.ros1 and raw[:4] == _ZSTD:
            with contextlib.suppress(Exception):  # decoding it will then tell of the damage
                raw = _unpacked(raw, b"zstd").read()
        bag.messages[topic, kind].append((arrival, raw))


def _scanned(path: Path, types: Collection[str]) -> list:
    """The messages of a ROS 1 bag or an MCAP file, from its start to any damage."""
    found: list = []
    with contextlib.suppress(Exception), path.open("rb") as file:
        is_ros1 = _head(path).startswith(ROS1)
        file.seek(len(ROS1 if is_ros1 else MCAP))
        scan = _scan_ros1(file, {}) if is_ros1 else _scan_mcap(file, {}, {})
        _gather(found, (item for item in scan if item[1] in types))
    return found


def _ends_with(path: Path, mark: bytes) -> bool:
    with path.open("rb") as file:
        file.seek(-len(mark), io.SEEK_END)
        return file.read() == mark


def _gather(found: list, messages: Found) -> None:
    """What comes before an error is kept."""
    for message in messages:
        found.append(message)


def _indexed(reader: Any, types: Collection[str]) -> Found:
    reader.open()
    with contextlib.closing(reader):
        wanted = [c for c in reader.connections if c.msgtype in types]
        if wanted:
            for connection, arrival, raw in reader.messages(wanted):
                yield connection.topic, connection.msgtype, arrival, bytes(raw)


def _query(path: Path, types: Collection[str]) -> Found:
    # A recorder that died leaves its last messages in a write-ahead log beside the file.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    with contextlib.closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as db:
        db.execute("PRAGMA writable_schema = ON")  # or a file that is cut short is refused whole
        tables = [name for (name,) in db.execute("SELECT name FROM sqlite_master")]
        if tables and "topics" not in tables:
            raise InputError(
                f"{path}: this SQLite database is no ROS bag, and is not read. If it is Sensor "
                "Logger's, export the recording as zipped CSV."
            )
        listed = db.execute("SELECT id, name, type FROM topics")
        topics = {key: (str(name), kind) for key, name, kind in listed if kind in types}
        marks = ",".join("?" * len(topics))
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({marks})"
        for key, arrival, raw in db.execute(query, list(topics)):
            yield *topics[key], int(arrival), raw


def _sized(file: BinaryIO, code: str = "<I") -> bytes:
    """A length, and that many bytes or as many as there are."""
    return file.read(min(struct.unpack(code, file.read(struct.calcsize(code)))[0], _LARGEST_RECORD))


def _unpacked(data: bytes, compression: bytes) -> BinaryIO:
    if compression == b"bz2":
        data = bz2.BZ2Decompressor().decompress(data, _LARGEST_RECORD)
    elif compression == b"lz4":
        import lz4.frame

        data = lz4.frame.LZ4FrameDecompressor().decompress(data, _LARGEST_RECORD)
    elif compression == b"zstd":
        from rosbags.rosbag2.storage_mcap import zstd

        data = zstd.ZstdDecompressor().decompress(data, _LARGEST_RECORD)
    return io.BytesIO(data)


def _pairs(header: bytes) -> dict[bytes, bytes]:
    file = io.BytesIO(header)
    pairs = {}
    while file.tell() < len(header):
        name, _, value = _sized(file).partition(b"=")
        pairs[name] = value
    return pairs


def _scan_ros1(file: BinaryIO, topics: dict[bytes, tuple[str, str]]) -> Found:
    """A chunk that was never closed has a length of zero, so its records follow as plain ones."""
    while header := _pairs(_sized(file)):
        data = _sized(file)
        if header[b"op"] == b"\x05":
            with contextlib.suppress(Exception):  # at its end, or at damage that ends it early
                yield from _scan_ros1(_unpacked(data, header[b"compression"]), topics)
        elif header[b"op"] == b"\x07":
            kind = _pairs(data)[b"type"].decode().replace("/", "/msg/")
            topics[header[b"conn"]] = header[b"topic"].decode(), kind
        elif header[b"op"] == b"\x02" and header[b"conn"] in topics:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield *topics[header[b"conn"]], seconds * 10**9 + nanoseconds, data


def _scan_mcap(
    file: BinaryIO, kinds: dict[bytes, str], topics: dict[bytes, tuple[str, str]]
) -> Found:
    while (code := file.read(1)) not in (b"", b"\0"):
        record = io.BytesIO(_sized(file, "<Q"))
        key = record.read(2)
        if code == b"\x03":
            # ROS 1 names its types without "msg".
            kinds[key] = re.sub("/(msg/)?", "/msg/", _sized(record).decode(), count=1)
        elif code == b"\x04":
            kind = kinds.get(record.read(2), "")
            topics[key] = _sized(record).decode(), kind
        elif code == b"\x05" and key in topics:
            yield *topics[key], struct.unpack("<4xQ8x", record.read(20))[0], record.read()
        elif code == b"\x06":
            record.seek(28)
            compression = _sized(record)
            with contextlib.suppress(Exception):  # damage ends only this chunk
                yield from _scan_mcap(_unpacked(_sized(record, "<Q"), compression), kinds, topics)
