package testenv

import "maps"

// A Config is part of shortstop's configuration file. When one is laid over
// another, sections merge key by key, and a nil value removes its key.
type Config map[string]any

// XDP attaches to the edge's device in a mode: "auto", "native" or "generic".
func XDP(mode string) Config {
	return Config{"xdp": Config{"mode": mode, "interfaces": []string{EdgeDevice}}}
}

// With returns c with layers laid over it, in order.
func (c Config) With(layers ...Config) Config {
	merged := Config{}
	maps.Copy(merged, c)
	for _, layer := range layers {
		for key, value := range layer {
			if value == nil {
				delete(merged, key)
			} else if section := asSection(value); section != nil {
				merged[key] = asSection(merged[key]).With(section)
			} else {
				merged[key] = value
			}
		}
	}
	return merged
}

func asSection(value any) Config {
	if plain, ok := value.(map[string]any); ok {
		return plain
	}
	section, _ := value.(Config)
	return section
}
