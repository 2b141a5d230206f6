"""Publishes a server of its own with python-zeroconf, and prints those that come and go."""

import socket
import sys
import threading

from zeroconf import ServiceBrowser, ServiceInfo, ServiceStateChange, Zeroconf

SMB = "_smb._tcp.local."


def report(zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange) -> None:
    if state_change is ServiceStateChange.Removed:
        print("gone", name, flush=True)
    elif info := zeroconf.get_service_info(service_type, name, 60_000):
        print("found", name, info.server, info.port, info.parsed_addresses()[0], info.properties, flush=True)


address, instance = sys.argv[1:]
zeroconf = Zeroconf(interfaces=[address])
kinds = [SMB, "_device-info._tcp.local.", "_adisk._tcp.local."]
browser = ServiceBrowser(zeroconf, kinds, handlers=[report])
own = ServiceInfo(
    SMB, f"{instance}.{SMB}", 4450, server="python.local.", addresses=[socket.inet_aton(address)]
)
zeroconf.register_service(own)
print("published", flush=True)
threading.Event().wait()
