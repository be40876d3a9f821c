package config

// Responder configures what this machine answers on the link.
type Responder struct {
	Enabled  bool   `toml:"enabled"`
	Hostname string `toml:"hostname"`
}

func (c *Config) checkResponder() error {
	if len(c.Responder.Hostname) > 63 {
		return c.Errorf("responder.hostname", "is longer than 63 bytes")
	}
	return nil
}
