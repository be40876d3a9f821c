"""Publishes a CNAME and a service with python3-avahi, and then updates the TXT record."""

import avahi, dbus, signal, time

bus = dbus.SystemBus()
server = dbus.Interface(bus.get_object(avahi.DBUS_NAME, avahi.DBUS_PATH_SERVER), avahi.DBUS_INTERFACE_SERVER)
group = dbus.Interface(bus.get_object(avahi.DBUS_NAME, server.EntryGroupNew()), avahi.DBUS_INTERFACE_ENTRY_GROUP)
where = avahi.IF_UNSPEC, avahi.PROTO_UNSPEC, 0
target = b"".join(bytes([len(label)]) + label.encode() for label in (server.GetHostNameFqdn() + ".").split("."))
group.AddRecord(*where, "app.local", 1, 5, 60, target)
group.AddService(*where, "Python", "_http._tcp", "", "", 8000, avahi.string_array_to_txt_array(["v=1"]))
group.Commit()
while group.GetState() != avahi.ENTRY_GROUP_ESTABLISHED:
    time.sleep(0.05)
group.UpdateServiceTxt(*where, "Python", "_http._tcp", "", avahi.dict_to_txt_array({"v": "2"}))
signal.pause()
