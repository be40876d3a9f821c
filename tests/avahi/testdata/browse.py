"""Finds and resolves the _ipp._tcp service named in argv, with python3-avahi and libdns_sd."""
import ctypes as C
import select
import socket
import sys

import avahi
import dbus

name = sys.argv[1]

# Plain integers: dbus-python takes their types from Introspect.
bus = dbus.SystemBus()
server = dbus.Interface(bus.get_object(avahi.DBUS_NAME, avahi.DBUS_PATH_SERVER), avahi.DBUS_INTERFACE_SERVER)
found = server.ResolveService(avahi.IF_UNSPEC, avahi.PROTO_INET, name, "_ipp._tcp", "", avahi.PROTO_INET, 0)
print("avahi:", found[5], found[7], int(found[8]), sorted(avahi.txt_array_to_string_array(found[9])))
path = server.RecordBrowserNew(-1, -1, "printer.local", 1, 1, 0)
dbus.Interface(bus.get_object(avahi.DBUS_NAME, path), avahi.DBUS_INTERFACE_RECORD_BROWSER).Free()
try:
    server.ResolveHostName(-1, -1, "printer", -1, 0)
except dbus.DBusException as error:
    print("avahi:", error.get_dbus_name())

lib = C.CDLL("libdns_sd.so.1")
HEAD = (None, C.c_void_p, C.c_uint32, C.c_uint32, C.c_int32)


def first(function, args, types, convert):
    """Runs an operation until convert gives something."""
    ref, results = C.c_void_p(), []
    callback = C.CFUNCTYPE(*HEAD, *types, C.c_void_p)(lambda *values: results.append(convert(*values[4:-1])))
    assert function(C.byref(ref), 0, 0, *args, callback, None) == 0
    while not any(results):
        select.select([lib.DNSServiceRefSockFD(ref)], [], [])
        assert lib.DNSServiceProcessResult(ref) == 0
    lib.DNSServiceRefDeallocate(ref)
    return next(filter(None, results))


text, short = C.c_char_p, C.c_uint16
service = first(lib.DNSServiceBrowse, [b"_ipp._tcp", None], [text] * 3, lambda *parts: parts[0] == name.encode() and parts)
print("dns_sd:", *(part.decode() for part in service))
print("dns_sd:", *first(lib.DNSServiceResolve, service, [text, text, short, short, C.c_void_p],
                        lambda _, host, port, size, txt: (host.decode(), socket.ntohs(port), b"rp=queue" in C.string_at(txt, size))))
print("dns_sd:", first(lib.DNSServiceQueryRecord, [b"printer.local", 1, 1], [text, short, short, short, C.c_void_p, C.c_uint32],
                       lambda _, kind, cls, size, data, ttl: socket.inet_ntoa(C.string_at(data, size))))
