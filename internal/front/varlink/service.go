package varlink

import "context"

// service is the interface by which every socket describes itself.
const service = "org.varlink.service"

const serviceDescription = `interface org.varlink.service

method GetInfo() -> (vendor: string, product: string, version: string, url: string, interfaces: []string)
method GetInterfaceDescription(interface: string) -> (description: string)

error InterfaceNotFound (interface: string)
error MethodNotFound (method: string)
error MethodNotImplemented (method: string)
error InvalidParameter (parameter: string)
error PermissionDenied ()
error ExpectedMore ()
`

// serviceInterface describes a socket that serves iface. By the product's name the
// installer tells this daemon from systemd-resolved.
func (s *Server) serviceInterface(iface Interface) Interface {
	return Interface{Name: service, Methods: map[string]Method{
		"GetInfo": func(_ context.Context, c *Call) (Object, error) {
			return Object{
				"vendor": "dotlocal", "product": "dotlocal", "version": s.version, "url": "", "interfaces": []string{iface.Name, service},
			}, c.Args(nil)
		},
		"GetInterfaceDescription": func(_ context.Context, c *Call) (Object, error) {
			var name string
			switch err := c.Args(Object{"interface": &name}, "interface"); {
			case err != nil:
				return nil, err
			case name == service:
				return Object{"description": serviceDescription}, nil
			case name == iface.Name:
				return Object{"description": iface.Description}, nil
			}
			return nil, &Error{Name: InterfaceNotFound, Parameters: Object{"interface": name}}
		},
	}}
}
