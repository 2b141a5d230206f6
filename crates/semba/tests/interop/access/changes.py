"""Tries every way to change a share: HOST PORT FOLDER USER. Prints each way and whether it had an effect."""

import contextlib
import os
import shutil
import struct
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from impacket import smb
from impacket.smb3 import SessionError as Smb2Refusal
from impacket.smbconnection import SessionError as ConnectionRefusal
from impacket.smbconnection import SMBConnection

host, port, folder, user = sys.argv[1:]
share = Path(folder)
Way = tuple[str, Callable[[], object]]

MAXIMUM_ALLOWED, DELETE, READ = 0x0200_0000, 0x1_0000, 0x8000_0000
SUPERSEDE, OPEN, CREATE, OPEN_IF, OVERWRITE, OVERWRITE_IF = range(6)
DIRECTORY, DELETE_ON_CLOSE = 1, 0x1000
YEAR_2001 = 126_227_808_000_000_000
BASIC_TIME = struct.pack("<4qII", 0, 0, YEAR_2001, 0, 0, 0)
BASIC_HIDDEN = struct.pack("<4qII", 0, 0, 0, 0, 2, 0)
EMPTY_ACCESS_LIST = struct.pack("<BxH12xIBxHHxx", 1, 0x8004, 20, 2, 8, 0)


def reset() -> None:
    for entry in share.iterdir():
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    (share / "d").mkdir()
    (share / "f").write_bytes(b"content")
    (share / "g").write_bytes(b"other bytes")
    os.utime(share / "f", (1_500_000_000, 1_500_000_000))


def snapshot() -> list[object]:
    def describe(path: Path) -> object:
        status = path.lstat()
        attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
        return path, status.st_mode, status.st_mtime_ns, attributes, path.is_file() and path.read_bytes()

    return [describe(path) for path in sorted(share.rglob("*"))]


def log_in(dialect: object) -> tuple[Any, int]:
    connection = SMBConnection(host, host, sess_port=int(port), timeout=90, preferredDialect=dialect)
    connection.login(user, "Tester-pw1")
    return connection.getSMBServer(), connection.connectTree("share")


def smb2_ways() -> Iterator[Way]:
    client, tree = log_in(0x210)

    def create(
        name: str, disposition: int, options: int = 0, access: int = MAXIMUM_ALLOWED
    ) -> Callable[[], object]:
        return lambda: client.close(tree, client.create(tree, name, access, 7, options, disposition, 0))

    def through_open(action: Callable[[Any], object]) -> Callable[[], None]:
        def way() -> None:
            file = client.create(tree, "f", MAXIMUM_ALLOWED, 7, 0, OPEN, 0)
            try:
                action(file)
            finally:
                client.close(tree, file)

        return way

    def set_info(information_class: int, data: bytes) -> Callable[[], None]:
        return through_open(lambda file: client.setInfo(tree, file, data, 1, information_class))

    def copy_into(file: Any) -> None:
        source = client.create(tree, "g", READ, 7, 0, OPEN, 0)
        try:
            key = client.ioctl(tree, source, 0x14_0078, 1, b"", 0, 32)[:24]
            client.ioctl(tree, file, 0x14_80F2, 1, key + struct.pack("<IIqqII", 1, 0, 0, 0, 5, 0), 0, 12)
        finally:
            client.close(tree, source)

    def new_name(name: str) -> bytes:
        return struct.pack("<QQI", 0, 0, 2 * len(name)) + name.encode("utf-16le")

    for name, disposition in [("create", CREATE), ("open-if", OPEN_IF), ("overwrite-if", OVERWRITE_IF)]:
        yield name, create("new", disposition, access=READ)
    yield "supersede", create("f", SUPERSEDE, access=READ)
    yield "overwrite", create("f", OVERWRITE, access=READ)
    yield "make folder", create("new", CREATE, DIRECTORY, READ)
    yield "stream", create("f:stream", OPEN_IF, access=READ)
    yield "delete on close", create("f", OPEN, DELETE_ON_CLOSE, MAXIMUM_ALLOWED | DELETE)
    yield "write", through_open(lambda file: client.write(tree, file, b"x", 0, 1))
    yield "copy", through_open(copy_into)
    yield (
        "zero",
        through_open(lambda file: client.ioctl(tree, file, 0x9_80C8, 1, struct.pack("<qq", 0, 4), 0, 0)),
    )
    yield "sparse", through_open(lambda file: client.ioctl(tree, file, 0x9_00C4, 1, b"\x01", 0, 0))
    yield "time", set_info(4, BASIC_TIME)
    yield "attributes", set_info(4, BASIC_HIDDEN)
    yield "rename", set_info(10, new_name("renamed"))
    yield "link", set_info(11, new_name("linked"))
    yield "delete", set_info(13, b"\x01")
    yield "extended attribute", set_info(15, struct.pack("<IBBH", 0, 0, 1, 1) + b"A\0b")
    yield "allocation", set_info(19, struct.pack("<q", 0))
    yield "end of file", set_info(20, struct.pack("<q", 1))
    yield "access list", through_open(lambda file: client.setInfo(tree, file, EMPTY_ACCESS_LIST, 3, 0, 4))


def smb1_ways() -> Iterator[Way]:
    client, tree = log_in(smb.SMB_DIALECT)
    client.set_flags(flags2=client.get_flags()[1] & ~smb.SMB.FLAGS2_UNICODE)

    def send(command: int, words: bytes, data: bytes) -> bytes:
        packet, block = smb.NewSMBPacket(), smb.SMBCommand(command)
        packet["Tid"], block["Parameters"], block["Data"] = tree, words, data
        packet.addCommand(block)
        client.sendSMB(packet)
        reply = client.recvSMB()
        reply.isValidAnswer(command)
        return bytes(smb.SMBCommand(reply["Data"][0])["Parameters"])

    def core(command: int, words: bytes, *names: bytes) -> Callable[[], object]:
        return lambda: send(command, words, b"".join(b"\x04" + name + b"\0" for name in names))

    def trans2(subcommand: int, parameters: bytes, data: bytes) -> Callable[[], object]:
        sizes, start = (len(parameters), len(data)), 68
        words = struct.pack(
            "<4H10x4HBxH", *sizes, 64, 0, sizes[0], start, sizes[1], start + sizes[0], 1, subcommand
        )
        return lambda: send(0x32, words, b"\0\0\0" + parameters + data)

    def set_path(level: int, data: bytes, name: bytes = b"f") -> Callable[[], object]:
        return trans2(6, struct.pack("<H4x", level) + name + b"\0", data)

    def open_andx(name: bytes, function: int) -> Callable[[], object]:
        return lambda: send(0x2D, struct.pack("<B3xHH8xH12x", 0xFF, 0, 0x40, function), name + b"\0")

    def through_open(command: int, words: Callable[[int], bytes], data: bytes = b"") -> Callable[[], object]:
        def way() -> object:
            request = struct.pack("<B4xH8xI12xIIIIB", 0xFF, 2, MAXIMUM_ALLOWED, 7, OPEN, 0, 2, 0)
            (file,) = struct.unpack_from("<H", send(0xA2, request, b"f\0"), 5)
            return send(command, words(file), data)

        return way

    one_byte = b"\x01\x01\x00x"
    yield "mkdir", core(0x00, b"", b"new")
    yield "rmdir", core(0x01, b"", b"d")
    yield "create", core(0x03, bytes(6), b"f")
    yield "delete", core(0x06, bytes(2), b"f")
    yield "delete by wildcard", core(0x06, bytes(2), b"*")
    yield "rename", core(0x07, bytes(2), b"f", b"renamed")
    yield "set information", core(0x09, struct.pack("<HI10x", 2, 0), b"f")
    yield "temporary file", core(0x0E, bytes(6), b"d")
    yield "create new", core(0x0F, bytes(6), b"new")
    yield "link", core(0xA5, struct.pack("<HHI", 0, 0x103, 0), b"f", b"linked")
    yield "open to create", open_andx(b"new", 0x10)
    yield "open to truncate", open_andx(b"f", 0x02)
    yield "write", through_open(0x0B, lambda file: struct.pack("<HHIH", file, 1, 0, 0), one_byte)
    yield "truncate", through_open(0x0B, lambda file: struct.pack("<HHIH", file, 0, 1, 0), b"\x01\0\0")
    yield "write and close", through_open(0x2C, lambda file: struct.pack("<HHII", file, 1, 0, 0), b"\0x")
    yield "close with a time", through_open(0x04, lambda file: struct.pack("<HI", file, 1_000_000_000))
    yield "set times", through_open(0x22, lambda file: struct.pack("<H8xHH", file, 0x2A21, 0))
    yield "trans2 mkdir", trans2(0x0D, bytes(4) + b"new\0", struct.pack("<I", 4))
    yield "path time", set_path(0x101, BASIC_TIME)
    yield "path attributes", set_path(1004, BASIC_HIDDEN)
    yield "path end of file", set_path(1020, struct.pack("<q", 1))
    yield "path extended attribute", set_path(2, struct.pack("<IBBH", 11, 0, 1, 1) + b"A\0b")
    yield "trans2 open", trans2(0, struct.pack("<HH8xH14x", 0, 0x40, 0x10) + b"new\0", b"")
    yield "unix mode", set_path(0x200, b"\xff" * 56 + bytes(28) + struct.pack("<QQ", 0o600, 0))
    yield "unix symbolic link", set_path(0x201, b"f\0", b"new")
    yield "unix hard link", set_path(0x203, b"f\0", b"new")
    yield "unix open to create", set_path(0x209, struct.pack("<IIQH", 0, 0x11, 0o644, 0xFFFF), b"new")
    yield "unix open to truncate", set_path(0x209, struct.pack("<IIQH", 0, 0x41, 0o644, 0xFFFF))
    yield "unix unlink", set_path(0x20A, bytes(2))


for family, ways in [("smb2", smb2_ways()), ("smb1", smb1_ways())]:
    for name, way in ways:
        reset()
        before = snapshot()
        with contextlib.suppress(ConnectionRefusal, Smb2Refusal, smb.SessionError):
            way()
        print(f"{family} {name}: {'unchanged' if snapshot() == before else 'changed'}")
