"""Prints the sessions, the connections to `share` and the open files, as impacket reads them."""

import sys

from impacket.dcerpc.v5 import srvs, transport

host, port, user, password = sys.argv[1:]
pipe = transport.SMBTransport(host, int(port), r"\srvsvc", username=user, password=password)
bound = pipe.get_dce_rpc()
bound.connect()
bound.bind(srvs.MSRPC_UUID_SRVS)
rpc = bound.alter_ctx(srvs.MSRPC_UUID_SRVS)
rpc.set_max_fragment_size(16)

sessions = srvs.hNetrSessionEnum(rpc, "\0", "\0", 502)["InfoStruct"]["SessionInfo"]["Level502"]
connections = srvs.hNetrConnectionEnum(rpc, "SHARE\0", 1)["InfoStruct"]["ConnectInfo"]["Level1"]
files = srvs.hNetrFileEnum(rpc, "C:\0", "\0", 3)["InfoStruct"]["FileInfo"]["Level3"]
for kind, entries, prefix, fields in [
    ("session", sessions, "sesi502", "cname username num_opens cltype_name"),
    ("connection", connections, "coni1", "username netname num_opens"),
    ("file", files, "fi3", "path_name username permissions"),
]:
    for entry in entries["Buffer"]:
        print(kind, *(str(entry[f"{prefix}_{field}"]).rstrip("\0") for field in fields.split()))
