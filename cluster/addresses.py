"""This machine's network addresses."""

import ipaddress
import socket

import psutil


def own_addresses() -> list[str]:
    """Returns the addresses at which another machine might reach this one, IPv4 first, or else loopback."""
    interfaces_up = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    addresses = [
        ipaddress.ip_address(entry.address.partition("%")[0])  # An IPv6 address may end in %INTERFACE.
        for interface, entries in psutil.net_if_addrs().items()
        for entry in entries
        if interface in interfaces_up and entry.family in (socket.AF_INET, socket.AF_INET6)
    ]
    reachable = [address for address in addresses if not (address.is_loopback or address.is_link_local)]
    reachable.sort(key=lambda address: address.version)
    return [str(address) for address in reachable] or ["127.0.0.1"]
