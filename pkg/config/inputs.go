package config

import (
	"reflect"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// outputKeys name the paths that the daemon writes. It reads all others.
var outputKeys = []string{"state_dir", "control_socket", "chroot", "cache.path", "xdp.pin_dir", "query_log.path"}

// leaseKey names the files that change too often to be worth a reload.
const leaseKey = "dhcp_leases.file"

// InputFiles lists, sorted, the files and folders that c has the daemon read, other than lease files.
func InputFiles(c *Config) []string {
	paths := appendInputs(nil, "", reflect.ValueOf(*c), "")
	slices.Sort(paths)
	return slices.Compact(paths)
}

func appendInputs(paths []string, key string, v reflect.Value, as string) []string {
	switch {
	case v.Kind() == reflect.Pointer:
		if !v.IsNil() {
			return appendInputs(paths, key, v.Elem(), as)
		}
	case isScalar(v.Type()):
		if (as == "path" || as == "source" && !textfile.IsURL(v.String())) && v.String() != "" && key != leaseKey && !slices.Contains(outputKeys, key) {
			return append(paths, v.String())
		}
	case v.Kind() == reflect.Slice || v.Kind() == reflect.Map:
		for _, element := range v.Seq2() {
			paths = appendInputs(paths, key, element, as)
		}
	default:
		for _, f := range keyedFields(v.Type()) {
			paths = appendInputs(paths, fieldKey(key, keyOf(f)), v.FieldByIndex(f.Index), f.Tag.Get("as"))
		}
	}
	return paths
}
