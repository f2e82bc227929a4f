"""This machine's network addresses."""

import ipaddress
import socket

import psutil


def own_addresses() -> list[str]:
    """Those at which another machine might reach this one, IPv4 first. Failing any, loopback."""
    links = psutil.net_if_stats()
    found = [
        ipaddress.ip_address(each.address.partition("%")[0])
        for name, addresses in psutil.net_if_addrs().items()
        for each in addresses
        if each.family in (socket.AF_INET, socket.AF_INET6) and name in links and links[name].isup
    ]
    usable = [address for address in found if not (address.is_loopback or address.is_link_local)]
    return [str(address) for address in sorted(usable, key=lambda each: each.version)] or ["127.0.0.1"]
