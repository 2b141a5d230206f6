"""Changes the file service's ticket in a cache, and seals it again with the service's key.

Arguments: the cache, the keytab, and one of
  ends SECONDS   the ticket ends so long from now
  pac TEXT       one bit changes in the PAC, where it holds this text
  moved NAME     the client gets another name of the same length, and keeps the PAC
"""

import sys
import time
from pathlib import Path

from impacket.krb5 import asn1, crypto
from impacket.krb5.keytab import Keytab
from pyasn1.codec.der import decoder  # type: ignore[import-untyped,import-not-found,unused-ignore]

TICKET_USAGE = 2
TICKET_TAG = b"\x61\x82"

path, keytab, change, value = sys.argv[1:]
cache = Path(path).read_bytes()


def tickets() -> list[tuple[int, bytes]]:
    """The type and the sealed part of each ticket for a file service."""
    found = []
    for start in range(4, len(cache)):
        if cache.startswith(TICKET_TAG, start):
            size = int.from_bytes(cache[start - 4 : start], "big")
            if size == int.from_bytes(cache[start + 2 : start + 4], "big") + 4:
                ticket = decoder.decode(cache[start : start + size], asn1Spec=asn1.Ticket())[0]
                if str(ticket["sname"]["name-string"][0]) == "cifs":
                    found.append((int(ticket["enc-part"]["etype"]), bytes(ticket["enc-part"]["cipher"])))
    return found


def open_ticket(kind: int, sealed: bytes) -> tuple[object, bytes]:
    for entry in Keytab.loadFile(keytab).entries:
        block = entry.main_part["keyblock"]
        if block["keytype"] == kind:
            key = crypto.Key(kind, block["keyvalue"]["data"])
            try:
                return key, crypto.decrypt(key, TICKET_USAGE, sealed)
            except crypto.InvalidChecksum:
                continue
    sys.exit("no key opens the ticket")


kind, sealed = tickets()[0]
key, plain = open_ticket(kind, sealed)
part = decoder.decode(plain, asn1Spec=asn1.EncTicketPart())[0]
if change == "ends":
    old = str(part["endtime"]).encode()
    new = time.strftime("%Y%m%d%H%M%SZ", time.gmtime(time.time() + int(value))).encode()
elif change == "pac":
    old = value.encode("utf-16-le")
    new = bytes([old[0] ^ 1]) + old[1:]
else:
    name = str(part["cname"]["name-string"][0]).encode()
    old, new = b"\x1b%c%s" % (len(name), name), b"\x1b%c%s" % (len(name), value.encode())
    cache = cache.replace(b"\0\0\0%c%s" % (len(name), name), b"\0\0\0%c%s" % (len(name), value.encode()))
assert old in plain
forged = crypto.encrypt(key, TICKET_USAGE, plain.replace(old, new, 1), bytes(16))
Path(path).write_bytes(cache.replace(sealed, forged))
