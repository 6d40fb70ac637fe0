package config

// ECS says for which names a client's subnet is sent upstream (RFC 7871), and how much of it.
type ECS struct {
	Zones      []string `json:"zones" as:"name"`
	IPv4Prefix int      `json:"ipv4_prefix"`
	IPv6Prefix int      `json:"ipv6_prefix"`
	Private    bool     `json:"private"` // private, loopback and link-local addresses are sent too
}

func (e ECS) check(f *findings) {
	checkNames(f, "ecs.zones", e.Zones)
	within(f, "ecs.ipv4_prefix", e.IPv4Prefix, 0, 32)
	within(f, "ecs.ipv6_prefix", e.IPv6Prefix, 0, 128)
}
