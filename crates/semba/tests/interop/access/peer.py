"""impacket as a client: HOST PORT DIALECT SCENARIO [ARGUMENT...]. A refusal ends it with the status."""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

from impacket import ntlm, smb, smb3structs
from impacket.smbconnection import SMBConnection

USER, PASSWORD, SHARE = "tester", "Tester-pw1", "share"
DIALECTS = {"nt1": smb.SMB_DIALECT, "2.0.2": 0x202, "2.1": 0x210, "3.0": 0x300}
host, port, dialect, scenario, *arguments = sys.argv[1:]


def connect() -> Any:
    return SMBConnection(host, host, sess_port=int(port), timeout=90, preferredDialect=DIALECTS[dialect])


def logged_in() -> Any:
    connection = connect()
    connection.login(USER, PASSWORD)
    return connection


def cell(form: str, signing: str) -> None:
    """Lists the share with one password form, with or without signing."""
    if form == "ntlmv1":
        ntlm.getNTLMSSPType3 = functools.partial(ntlm.getNTLMSSPType3, use_ntlmv2=False)
    connection = connect()
    client = connection.getSMBServer()
    if dialect == "nt1":
        client._SignatureRequired = signing == "signed"
        if signing == "signed":
            # impacket signs only for a server that it believes to require it.
            client._dialects_parameters["SecurityMode"] |= smb.SMB.SECURITY_SIGNATURES_REQUIRED
        client.login_extended(USER, PASSWORD, use_ntlmv2=form == "ntlmv2")
    else:
        client._Connection["RequireSigning"] = signing == "signed"
        client._Connection["SupportsEncryption"] = False
        connection.login(USER, PASSWORD)
    connection.listPath(SHARE, "*")


def names(user: str, domain: str) -> None:
    """Logs in with the two fields exactly as given."""
    connection = connect()
    connection.login(user, PASSWORD, domain)
    connection.listPath(SHARE, "*")


def list_with_generic_rights() -> None:
    connection = logged_in()
    client, tree = connection.getSMBServer(), connection.connectTree(SHARE)
    for access in (smb3structs.GENERIC_READ, smb3structs.MAXIMUM_ALLOWED):
        folder = client.create(tree, "", access, 7, smb3structs.FILE_DIRECTORY_FILE, smb3structs.FILE_OPEN, 0)
        assert "a.txt".encode("utf-16le") in client.queryDirectory(tree, folder, "*", maxBufferSize=65535)
        client.close(tree, folder)


def create_without_encryption() -> None:
    """Ignores that the session or the share must be encrypted."""
    connection = connect()
    client = connection.getSMBServer()
    client._Connection["SupportsEncryption"] = False
    connection.login(USER, PASSWORD)
    client._Session["SessionFlags"] = 0
    connection.createFile(connection.connectTree(SHARE), "plain.txt")


def log_in_again() -> None:
    """Renews a session that has a file open, and then fails to."""
    connection = logged_in()
    client, tree = connection.getSMBServer(), connection.connectTree(SHARE)
    file = connection.createFile(tree, f"kept-{dialect}")

    def session() -> object:
        return client.get_uid() if dialect == "nt1" else client._Session["SessionID"]

    first = session()
    connection.login(USER, PASSWORD)
    assert session() == first
    connection.writeFile(tree, file, b"still open")
    connection.login(USER, "wrong", ntlmFallback=False)


def keep_writing() -> None:
    """Writes through one open file until that fails."""
    connection = logged_in()
    tree = connection.connectTree(SHARE)
    file = connection.createFile(tree, f"held-{dialect}")
    for _ in range(3000):
        connection.writeFile(tree, file, b"x")
        time.sleep(0.02)


SCENARIOS: list[Callable[..., None]] = [
    cell,
    names,
    list_with_generic_rights,
    create_without_encryption,
    log_in_again,
    keep_writing,
]
{function.__name__: function for function in SCENARIOS}[scenario](*arguments)
