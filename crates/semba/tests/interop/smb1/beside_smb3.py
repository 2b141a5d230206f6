"""One impacket client on SMB1 and one on SMB3 meet on a share. Prints what each sees of the other."""

import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from impacket import smb, smb3structs
from impacket.nt_errors import ERROR_MESSAGES
from impacket.smbconnection import SMB_DIALECT, SessionError, SMBConnection

host, port, user, password, share, scenario = sys.argv[1:]
READ_WRITE, OPEN_IF, FILE, FOLDER, FILE_NAME_CHANGES = 3, 3, 0x40, 0x01, 0x01


class Client:
    def __init__(self, dialect: object) -> None:
        self.connection = SMBConnection(host, host, sess_port=int(port), preferredDialect=dialect)
        self.connection.login(user, password)
        self.tree = self.connection.connectTree(share)
        self.server = self.connection.getSMBServer()

    def open(self, name: str, sharing: int = 7, batch: bool = False, kind: int = FILE) -> Any:
        raise NotImplementedError

    def lock(self, file: Any) -> None:
        raise NotImplementedError

    def await_break(self) -> bool:
        raise NotImplementedError

    def watch(self, folder: Any) -> None:
        raise NotImplementedError

    def await_changes(self) -> bytes:
        raise NotImplementedError

    def close(self, file: Any) -> None:
        self.connection.closeFile(self.tree, file)

    def try_to_read(self, name: str) -> str:
        try:
            file = self.open(name)
            self.connection.readFile(self.tree, file, 0, 1)
        except (SessionError, smb.SessionError) as error:
            code = error.getErrorCode() if isinstance(error, SessionError) else error.get_error_code()
            return str(ERROR_MESSAGES[code][0])
        return "read"


class Old(Client):
    def open(self, name: str, sharing: int = 7, batch: bool = False, kind: int = FILE) -> Any:
        path = name.encode("utf-16le")
        command = smb.SMBCommand(smb.SMB.SMB_COM_NT_CREATE_ANDX)
        command["Parameters"] = words = smb.SMBNtCreateAndX_Parameters()
        words["FileNameLength"], words["CreateFlags"] = len(path), 6 if batch else 0
        words["AccessMask"], words["ShareAccess"] = READ_WRITE, sharing
        words["Disposition"], words["CreateOptions"] = OPEN_IF, kind
        command["Data"] = b"\0" + path + b"\0\0"
        return self.server.nt_create_andx(self.tree, name, cmd=command)

    def send(self, code: int, words: bytes) -> None:
        packet, command = smb.NewSMBPacket(), smb.SMBCommand(code)
        packet["Tid"], command["Parameters"], command["Data"] = self.tree, words, b""
        packet.addCommand(command)
        self.server.sendSMB(packet)

    def lock(self, file: Any) -> None:
        self.send(smb.SMB.SMB_COM_LOCK_BYTE_RANGE, struct.pack("<HII", file, 1, 0))
        self.server.recvSMB().isValidAnswer(smb.SMB.SMB_COM_LOCK_BYTE_RANGE)

    def await_break(self) -> bool:
        return bool(self.server.recvSMB()["Command"] == smb.SMB.SMB_COM_LOCKING_ANDX)

    def watch(self, folder: Any) -> None:
        notify_change = struct.pack("<11xI20xBHIHH", 1024, 4, 4, FILE_NAME_CHANGES, folder, 0)
        self.send(smb.SMB.SMB_COM_NT_TRANSACT, notify_change)
        self.server.echo()

    def await_changes(self) -> bytes:
        return bytes(self.server.recvSMB().getData())


class New(Client):
    def open(self, name: str, sharing: int = 7, batch: bool = False, kind: int = FILE) -> Any:
        level = smb3structs.SMB2_OPLOCK_LEVEL_BATCH if batch else 0
        return self.connection.createFile(
            self.tree, name, READ_WRITE, sharing, kind, OPEN_IF, oplockLevel=level
        )

    def send(self, command: int, body: bytes) -> Any:
        packet = self.server.SMB_PACKET()
        packet["Command"], packet["TreeID"], packet["Data"] = command, self.tree, body
        return self.server.sendSMB(packet)

    def lock(self, file: Any) -> None:
        body = struct.pack("<HHI16sQQII", 48, 1, 0, file, 0, 1, 0x12, 0)
        self.server.recvSMB(self.send(smb3structs.SMB2_LOCK, body)).isValidAnswer(0)

    def await_break(self) -> bool:
        notice = self.server.recvSMB()
        # impacket counts a notice as an answer, and would then use a message id twice.
        self.server._Connection["SequenceWindow"] += 1 - notice["CreditCharge"]
        return bool(notice["Command"] == smb3structs.SMB2_OPLOCK_BREAK)

    def watch(self, folder: Any) -> None:
        body = struct.pack("<HHI16sII", 32, 0, 1024, folder, FILE_NAME_CHANGES, 0)
        self.watching = self.send(smb3structs.SMB2_CHANGE_NOTIFY, body)
        # The interim response says that the watch has begun.
        self.server._NetBIOSSession.recv_packet(60)

    def await_changes(self) -> bytes:
        return bytes(self.server.recvSMB(self.watching)["Data"])


def meet(first: Client, second: Client, name: str) -> str:
    if scenario == "sharing":
        first.open(name, sharing=0)
        return second.try_to_read(name)
    if scenario == "lock":
        first.lock(first.open(name))
        return second.try_to_read(name)
    if scenario == "break":
        file = first.open(name, sharing=0, batch=True)
        with ThreadPoolExecutor() as pool:
            opening = pool.submit(second.open, name)
            was_told = first.await_break()
            first.close(file)
            opening.result()
        return "told, and gave way" if was_told else "not told"
    first.watch(first.open(name, kind=FOLDER))
    second.open(f"{name}\\new")
    return "saw the new file" if "new".encode("utf-16le") in first.await_changes() else "saw nothing"


old, new = Old(SMB_DIALECT), New(smb3structs.SMB2_DIALECT_30)
print(meet(old, new, "one"))
print(meet(new, old, "two"))
