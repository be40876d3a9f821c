"""Registers a service with a subtype through libdns_sd, and then updates the TXT record."""

import ctypes, select, signal, socket
from ctypes import c_char_p, c_int32, c_uint32, c_void_p

library = ctypes.CDLL("libdns_sd.so.1")

@ctypes.CFUNCTYPE(None, c_void_p, c_uint32, c_int32, c_char_p, c_char_p, c_char_p, c_void_p)
def registered(ref, flags, error, name, kind, domain, context):
    global done
    done = True
    print("registered", error, name.decode(), kind.decode(), domain.decode(), flush=True)

ref, done = c_void_p(), False
assert library.DNSServiceRegister(ctypes.byref(ref), 0, 0, b"Speaker", b"_raop._tcp,_loud", None, None, socket.htons(7000), 4, b"\3v=1", registered, None) == 0
while not done:
    select.select([library.DNSServiceRefSockFD(ref)], [], [])
    assert library.DNSServiceProcessResult(ref) == 0
assert library.DNSServiceUpdateRecord(ref, None, 0, 4, b"\3v=2", 0) == 0
signal.pause()
