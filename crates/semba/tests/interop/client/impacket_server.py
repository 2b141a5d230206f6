"""Serves a folder with impacket on a free loopback port, and prints the port.

Arguments: the folder, the share, the user, the password, and "smb1" or "smb2".
"""

import sys

from impacket import ntlm, smbserver

folder, share, user, password, family = sys.argv[1:]
server = smbserver.SimpleSMBServer(listenAddress="127.0.0.1", listenPort=0)
server.addShare(share.upper(), folder)
server.setSMB2Support(family == "smb2")
server.addCredential(user, 0, ntlm.compute_lmhash(password).hex(), ntlm.compute_nthash(password).hex())
print(server._SimpleSMBServer__server.server_address[1], flush=True)
server.start()
