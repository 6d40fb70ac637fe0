package wire

// IsClientID reports whether id can be a Client's: up to 63 letters and digits,
// with - or _ between them, so that it fits both a path and a host name.
func IsClientID(id string) bool {
	for i := range len(id) {
		switch c := id[i]; {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9':
		case (c == '-' || c == '_') && i > 0 && i < len(id)-1:
		default:
			return false
		}
	}
	return id != "" && len(id) <= 63
}
