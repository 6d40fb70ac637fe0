package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// maxDNSCacheServers is how many addresses of a file dnscache uses.
const maxDNSCacheServers = 16

// ImportDNSCache translates the service folder of a dnscache (env/, root/ip/
// and root/servers/) into the text of a configuration file that loads. Comments
// in it name what has no equivalent.
func ImportDNSCache(dir string) ([]byte, error) {
	im := importer{dir: dir, env: map[string]string{}}
	if err := im.readEnv(); err != nil {
		return nil, err
	}
	im.out.WriteString("// Imported from dnscache. Unlike dnscache, shortstop validates DNSSEC and keeps\n" +
		"// its cache across restarts; docs/migrating.md lists all defaults that differ.\n{\n")
	if err := errors.Join(im.addresses(), im.clients(), im.cache(), im.servers()); err != nil {
		return nil, err
	}
	im.leftovers()
	text := []byte(im.out.String() + "}\n")
	if _, err := Parse(text, "imported"); err != nil {
		return nil, fmt.Errorf("the settings of %s can't be used: %w", dir, err)
	}
	return text, nil
}

type importer struct {
	dir string
	env map[string]string // the variables not yet translated
	out strings.Builder
}

func (im *importer) set(key string, value any) {
	text, _ := json.MarshalIndent(value, "  ", "  ") // strings, numbers and their collections can't fail
	fmt.Fprintf(&im.out, "  %q: %s,\n", key, text)
}

func (im *importer) notef(format string, args ...any) {
	fmt.Fprintf(&im.out, "  // "+format+"\n", args...)
}

// list returns the names in a folder, but for the hidden ones, which dnscache
// and envdir pass over.
func (im *importer) list(folder string) ([]string, error) {
	entries, err := os.ReadDir(filepath.Join(im.dir, folder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; a dnscache service folder holds env/, root/ip/ and root/servers/", err)
	}
	var names []string
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ".") {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// readEnv follows envdir: a file's first line is the value, and a file of no
// bytes leaves its variable unset.
func (im *importer) readEnv() error {
	names, err := im.list("env")
	if err != nil {
		return err
	}
	for _, name := range names {
		text, err := textfile.Read(filepath.Join(im.dir, "env", name), textfile.Small)
		if err != nil {
			return err
		}
		if len(text) > 0 {
			line, _, _ := strings.Cut(string(text), "\n")
			im.env[name] = strings.TrimSpace(line)
		}
	}
	return nil
}

func (im *importer) takeEnv(name string) (string, bool) {
	value, ok := im.env[name]
	delete(im.env, name)
	return value, ok
}

func (im *importer) badEnv(name string, err error) error {
	return fmt.Errorf("%s: %w", filepath.Join(im.dir, "env", name), err)
}

// envAddrs reads a variable that holds an address or, in patched versions, several.
func (im *importer) envAddrs(name string) ([]netip.Addr, error) {
	value, _ := im.takeEnv(name)
	var addrs []netip.Addr
	for text := range strings.FieldsSeq(strings.ReplaceAll(value, ",", " ")) {
		addr, err := parseAddr(text)
		if err != nil {
			return nil, im.badEnv(name, err)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

func (im *importer) addresses() error {
	addrs, listenErr := im.envAddrs("IP")
	var listen []netip.AddrPort
	for _, addr := range addrs {
		listen = append(listen, netip.AddrPortFrom(addr, dnsPort))
	}
	if len(listen) > 0 {
		im.set("listen", listen)
	} else {
		im.notef(`env/IP is not set. If dnscache was handed its sockets, name their addresses in "listen".`)
	}
	sources, sendErr := im.envAddrs("IPSEND")
	if sources = slices.DeleteFunc(sources, netip.Addr.IsUnspecified); len(sources) > 0 {
		im.set("outgoing_ip", sources)
	}
	return errors.Join(listenErr, sendErr)
}

func (im *importer) clients() error {
	names, err := im.list("root/ip")
	allow := []netip.Prefix{}
	for _, name := range names {
		if prefix, ok := clientPrefix(name); ok {
			allow = append(allow, prefix)
		} else {
			im.notef("%q in root/ip names no address, so it is left out.", name)
		}
	}
	im.set("allow", allow)
	im.notef("Like dnscache: no rate limit, and no reply to a query that asks for no recursion.")
	im.set("rate_limit", object{{"enabled", false}})
	im.set("non_recursive", "drop")
	return err
}

// clientPrefix reads a name in root/ip: an address, or the first octets of one.
func clientPrefix(name string) (netip.Prefix, bool) {
	if octets := strings.Count(name, ".") + 1; octets < 4 && !strings.Contains(name, ":") {
		name += strings.Repeat(".0", 4-octets) + "/" + strconv.Itoa(8*octets)
	}
	prefix, err := parsePrefix(name)
	return prefix, err == nil
}

func (im *importer) cache() error {
	if _, ok := im.takeEnv("HIDETTL"); ok {
		im.set("hide_ttl", true)
	}
	var cache object
	if text, ok := im.takeEnv("CACHESIZE"); ok {
		size, err := ParseSize(text)
		if err != nil {
			return im.badEnv("CACHESIZE", err)
		}
		im.notef(`Entries are larger than dnscache's. Without "size", the cache may take %s.`, Default().Cache.Size)
		cache = object{{"size", fileForm(max(size, minCacheSize))}}
	}
	im.notef("Like dnscache: no floor on TTLs, records for a week at most, denials for an hour.")
	im.set("cache", append(cache, object{{"min_ttl", 0}, {"max_ttl", 7 * 86400}, {"max_negative_ttl", 3600}}...))
	return nil
}

func (im *importer) servers() error {
	zones, err := im.readServers()
	if err != nil {
		return err
	}
	_, only := im.takeEnv("FORWARDONLY")
	_, first := im.takeEnv("FORWARDFIRST")
	key := "forward_zones"
	if !only && !first {
		key = "stub_zones"
		if roots, ok := zones["."]; ok {
			im.notef(`If these are the public root servers, remove the key: the built-in list keeps itself current.`)
			im.set("root_servers", roots)
			delete(zones, ".")
		}
	}
	groups := map[string]object{}
	for zone, servers := range zones {
		groups[zone] = object{{"servers", servers}}
		if first && !only {
			groups[zone] = append(groups[zone], member{"first", true})
		}
	}
	if len(groups) > 0 {
		im.set(key, groups)
	}
	return nil
}

// readServers returns the addresses in root/servers by zone.
func (im *importer) readServers() (map[string][]netip.Addr, error) {
	names, err := im.list("root/servers")
	zones, errs := map[string][]netip.Addr{}, []error{err}
	for _, name := range names {
		path := filepath.Join(im.dir, "root", "servers", name)
		zone, err := parseName(name)
		if err != nil {
			im.notef("%q in root/servers names no zone, so it is left out.", name)
			continue
		}
		if name == "@" {
			zone = "."
		}
		addrs, err := readAddrs(path)
		errs = append(errs, err)
		if len(addrs) > maxDNSCacheServers {
			im.notef("dnscache used only the first %d addresses for %s; left out: %v", maxDNSCacheServers, zone, addrs[maxDNSCacheServers:])
			addrs = addrs[:maxDNSCacheServers]
		}
		zones[zone] = addrs
	}
	return zones, errors.Join(errs...)
}

func readAddrs(path string) ([]netip.Addr, error) {
	text, err := textfile.Read(path, textfile.Small)
	if err != nil {
		return nil, err
	}
	var addrs []netip.Addr
	for i, line := range strings.Split(string(text), "\n") {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		addr, err := parseAddr(line)
		if err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
		addrs = append(addrs, addr)
	}
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s lists no address; add one, or remove the file", path)
	}
	return addrs, nil
}

// leftovers names the variables that nothing took, but not their values, which
// may be secret.
func (im *importer) leftovers() {
	advice := map[string]string{
		"ROOT":      `set "chroot", or confine shortstop with the service manager`,
		"UID":       `set "user", or choose it in the service manager`,
		"GID":       `set "group", or choose it in the service manager`,
		"DATALIMIT": `"cache.size" bounds the memory`,
	}
	for _, name := range slices.Sorted(maps.Keys(im.env)) {
		if text, ok := advice[name]; ok {
			im.notef("env/%s has no equivalent: %s.", name, text)
		} else {
			im.notef("%q in env has no equivalent.", name)
		}
	}
}
