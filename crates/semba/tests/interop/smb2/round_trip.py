"""Copies a file there and back with impacket. Arguments: host, port, dialect, user, password, share."""

import io
import os
import sys

from impacket.smbconnection import SMBConnection

host, port, dialect, user, password, share = sys.argv[1:]
wanted = None if dialect == "any" else int(dialect, 16)
connection = SMBConnection(host, host, sess_port=int(port), preferredDialect=wanted)
connection.login(user, password)
sent, back = os.urandom(3_000_001), io.BytesIO()
connection.putFile(share, "impacket", io.BytesIO(sent).read)
connection.getFile(share, "IMPACKET", back.write)
assert back.getvalue() == sent
assert [entry.get_filesize() for entry in connection.listPath(share, "imp*")] == [len(sent)]
connection.deleteFile(share, "impacket")
print(f"{connection.getDialect():#x}")
