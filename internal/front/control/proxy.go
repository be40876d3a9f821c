package control

import "dotlocal/internal/proxy"

// ProxySection is there when a Discovery Proxy is configured.
var ProxySection = Section[proxy.Status]("proxy")
