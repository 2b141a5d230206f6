"""Writes a byte to one open file under each of three logins, of which the first two run out."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

from impacket import smb

T = TypeVar("T")
SESSION_EXPIRED = 0xC000035C
CAP_DYNAMIC_REAUTH = 0x20000000

host, port, user, password, share = sys.argv[1:]
# impacket has no setting for the capabilities of its login, but puts this one among them.
smb.SMB.CAP_USE_NT_ERRORS |= CAP_DYNAMIC_REAUTH
client = smb.SMB("*SMBSERVER", host, sess_port=int(port))


def log_in() -> None:
    client.login_extended(user, password)


def expires(request: Callable[[], object]) -> bool:
    try:
        request()
    except smb.SessionError as error:
        assert error.get_error_code() == SESSION_EXPIRED, error
        return True
    return False


def insist(request: Callable[[], T]) -> T:
    results: list[T] = []
    while expires(lambda: results.append(request())):
        log_in()
    return results[0]


log_in()
uid = client.get_uid()
tid = insist(lambda: client.tree_connect_andx(f"\\\\{host}\\{share}"))
fid = insist(lambda: client.nt_create_andx(tid, "file", disposition=smb.FILE_OPEN_IF))
for offset in range(3):
    while offset > 0 and not expires(lambda: client.query_file_info(tid, fid)):
        time.sleep(0.05)
    insist(lambda: client.write_andx(tid, fid, str(offset).encode(), offset))  # noqa: B023
assert client.get_uid() == uid
