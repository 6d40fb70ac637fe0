package simulation

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// A world is a tree of zones and their servers, with all that they ever published.
type world struct {
	dice
	domains []*domain // the root first, and each after those that it depends on
	servers []*server
	serial  int // makes each address and text unique
}

// A domain is a zone through time.
type domain struct {
	origin   string
	parent   *domain
	servers  []*server
	options  zone.Options
	data     map[string]string // zone text by label
	ttl      int               // of its delegation, its servers' addresses and its denials
	validity time.Duration     // of its signatures
	revoked  bool
	exposed  bool // it has been unsigned or revoked at some time
	versions []*version
}

// A version is a zone between two changes.
type version struct {
	*zone.Zone
	text        string
	optOut      bool
	signedUntil time.Time
	lastSent    time.Time
}

type server struct {
	*zone.Server
	addr        netip.Addr
	home        *domain // holds its name
	rtt         time.Duration
	serves      map[*domain]*version
	origins     []string // of all the zones that were ever delegated to it
	faultPeriod faultPeriod
}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, from ...T) T { return from[d.IntN(len(from))] }

var (
	// changingLabels are the owners whose records come, go and change.
	changingLabels = []string{"a", "b", "c", "d.ent", "*.wild"}
	askedLabels    = []string{"", "a", "b", "c", "ent", "d.ent", "x.wild", "y.z.wild", "own.wild", "a.moved", "x.wild.moved", "missing", "x.a"}
)

func newWorld(d dice) *world {
	w := &world{dice: d}
	w.addDomain(".", nil)
	for i := range 4 + w.IntN(6) {
		parent := w.domains[max(w.IntN(len(w.domains)), w.IntN(len(w.domains)))]
		w.addDomain(under(fmt.Sprintf(pick(d, "z%d", "z%d", "z%[1]d.gap%[1]d"), i), parent.origin), parent)
	}
	for _, z := range w.domains {
		z.data = map[string]string{"own.wild": w.address("own.wild"), "moved": w.dname()}
		for _, label := range changingLabels {
			z.data[label] = w.records(label)
		}
	}
	for _, z := range w.domains {
		w.publish(z)
	}
	return w
}

func (w *world) addDomain(origin string, parent *domain) {
	z := &domain{origin: origin, parent: parent, ttl: w.anyTTL(), validity: pick(w.dice, 20*time.Minute, time.Hour, 720*time.Hour)}
	z.options = zone.Options{Unsigned: parent != nil && w.oneIn(5), Keys: w.newKeys(), KeyTTL: uint32(w.anyTTL())}
	if w.oneIn(2) {
		z.options.NSEC3 = &zone.NSEC3{Iterations: uint16(w.IntN(3)), Salt: w.salt(), OptOut: w.oneIn(2)}
	}
	w.domains = append(w.domains, z)
	for range 1 + w.IntN(3) {
		if parent == nil || !w.oneIn(4) {
			z.servers = append(z.servers, w.newServer(z))
		} else if shared := pick(w.dice, w.servers...); !slices.Contains(z.servers, shared) {
			z.servers = append(z.servers, shared)
		}
	}
}

// newServer makes a server for z. One that is named in an earlier zone may lack glue.
func (w *world) newServer(z *domain) *server {
	n := len(w.servers) + 1
	s := &server{
		Server: zone.NewServer(), addr: netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}), home: z,
		rtt: time.Duration(2+w.IntN(20)) * time.Millisecond, serves: map[*domain]*version{},
	}
	if w.oneIn(3) {
		s.home = pick(w.dice, w.domains[:slices.Index(w.domains, z)+1]...)
	}
	s.Name = under(fmt.Sprint("ns", n), s.home.origin)
	w.servers = append(w.servers, s)
	return s
}

func (w *world) newKeys() []zone.Key {
	algorithm := pick(w.dice, dns.ECDSAP256SHA256, dns.ED25519, dns.ED25519, dns.ED25519)
	if w.oneIn(2) {
		return []zone.Key{zone.NewKey(algorithm)}
	}
	return []zone.Key{zone.NewKey(algorithm).KSK(), zone.NewKey(algorithm).ZSK()}
}

func (w *world) salt() string { return fmt.Sprintf("%04x", w.IntN(1<<16)) }

func (w *world) anyTTL() int { return pick(w.dice, 0, 1, 5, 20, 20, 60, 60, 300, 300, 1800, 86400) }

func (w *world) anyName() string {
	return under(pick(w.dice, askedLabels...), pick(w.dice, w.domains...).origin)
}

func (w *world) records(label string) string {
	switch w.IntN(6) {
	case 0:
		return ""
	case 1, 2:
		return fmt.Sprintf("%s %d CNAME %s\n", label, w.anyTTL(), w.anyName())
	case 3:
		w.serial++
		return fmt.Sprintf("%[1]s %[2]d TXT one-%[3]d\n%[1]s %[2]d TXT two-%[3]d\n", label, w.anyTTL(), w.serial)
	default:
		return w.address(label)
	}
}

func (w *world) address(label string) string {
	w.serial++
	return fmt.Sprintf("%s %d A 10.0.%d.%d\n", label, w.anyTTL(), w.serial>>8, w.serial&0xff)
}

func (w *world) dname() string {
	return fmt.Sprintf("moved %d DNAME %s\n", w.anyTTL(), pick(w.dice, w.domains...).origin)
}

// publish signs the present state of z and hands it to its servers.
func (w *world) publish(z *domain) {
	now := time.Now()
	z.options.Inception, z.options.Expiration = now.Add(-time.Hour), now.Add(z.validity)
	z.exposed = z.exposed || z.options.Unsigned || z.revoked
	v := &version{text: w.zoneText(z), optOut: z.options.NSEC3 != nil && z.options.NSEC3.OptOut, signedUntil: z.options.Expiration}
	v.Zone = zone.New(z.origin, v.text, z.options)
	z.versions = append(z.versions, v)
	if z.revoked {
		return
	}
	for _, s := range z.servers {
		s.AddZone(v.Zone)
		if s.serves[z] = v; !slices.Contains(s.origins, z.origin) {
			s.origins = append(s.origins, z.origin)
		}
	}
}

func (w *world) zoneText(z *domain) string {
	var text strings.Builder
	fmt.Fprintf(&text, "@ %[1]d SOA ns hostmaster %[2]d 1 1 1 %[1]d\n", z.ttl, len(z.versions))
	for _, label := range slices.Sorted(maps.Keys(z.data)) {
		text.WriteString(z.data[label])
	}
	for _, s := range w.servers {
		if s.home == z {
			fmt.Fprintln(&text, s.Name, z.ttl, "A", s.addr)
		}
	}
	for _, s := range z.servers {
		fmt.Fprintln(&text, "@", z.ttl, "NS", s.Name)
	}
	for _, child := range w.domains {
		if child.parent == z && !child.revoked {
			text.WriteString(child.delegation())
		}
	}
	return text.String()
}

func (z *domain) delegation() string {
	var text strings.Builder
	for _, s := range z.servers {
		if fmt.Fprintln(&text, z.origin, z.ttl, "NS", s.Name); s.home == z {
			fmt.Fprintln(&text, s.Name, z.ttl, "A", s.addr)
		}
	}
	if !z.options.Unsigned {
		fmt.Fprintln(&text, z.origin, z.options.KeyTTL, "DS", rdata(z.options.Keys[0].DS(z.origin)))
	}
	return text.String()
}

func (z *domain) current() *version { return z.versions[len(z.versions)-1] }

// holds reports whether the question is the zone's, or that of a zone below it.
func (z *domain) holds(name string, qtype uint16) bool {
	return dns.IsSubDomain(z.origin, name) && (qtype != dns.TypeDS || name != z.origin || z.parent == nil)
}

// homeOf returns the zone that answers a question at present.
func (w *world) homeOf(name string, qtype uint16) (home *domain) {
	for _, z := range w.domains {
		if z.holds(name, qtype) && !z.revoked {
			home = z
		}
	}
	return home
}

func (z *domain) isSecure() bool { return z == nil || !z.options.Unsigned && z.parent.isSecure() }

func (s *server) hasSayIn(name string) bool {
	return slices.ContainsFunc(s.origins, func(origin string) bool { return dns.IsSubDomain(origin, name) })
}

func under(label, origin string) string {
	if label == "" {
		return origin
	}
	return label + "." + strings.TrimPrefix(origin, ".")
}

func rdata(rr dns.RR) string { return strings.TrimPrefix(rr.String(), rr.Header().String()) }
