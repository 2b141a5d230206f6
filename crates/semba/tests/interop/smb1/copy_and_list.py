"""Copies a file there and back over SMB1, and prints whether it survived and what a listing shows."""

import io
import sys

from impacket.smbconnection import SMB_DIALECT, SMBConnection

host, port, user, password, share = sys.argv[1:]
connection = SMBConnection(host, host, sess_port=int(port), preferredDialect=SMB_DIALECT)
connection.login(user, password)
sent, back = bytes(range(251)) * 1000, io.BytesIO()
connection.putFile(share, "größe.bin", io.BytesIO(sent).read)
connection.getFile(share, "größe.bin", back.write)
listing = [(entry.get_longname(), entry.get_filesize()) for entry in connection.listPath(share, "*.bin")]
print(back.getvalue() == sent, listing)
