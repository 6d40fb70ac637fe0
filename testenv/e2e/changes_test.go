package e2e

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// Changes fall on few names, so that they meet each other.
var (
	// changedZones are signed, unsigned, bogus, and denied by a signed parent.
	changedZones = []string{"alg13.example.", "unsigned.example.", "bogus.example.", "corp.example."}
	changedNames = []string{"www", "alias", "next", "x.wild", "b.ent", "a.b.ent", "missing", "www.sub"}
)

// A change is one act of an operator.
type change struct {
	what    string
	config  []testenv.Config
	files   map[string]string
	call    func(context.Context, *control.Client) error // in place of a reload
	restart bool                                         // in place of a reload
	// upstream edits what the name servers say, ahead of the flush that makes it known.
	upstream func()
	// allAnswers and allSteps say that unrelated names may leave the kernel, and be fetched again.
	allAnswers, allSteps bool
}

// A changeSource draws changes from a seed.
type changeSource struct {
	*rand.Rand
	tree *zone.Hierarchy
	// private holds pairs of servers that agree with each other and with no other.
	private [2][2]netip.Addr
	groups  map[string]testenv.Config // the forward zones in force
	dump    []byte
}

func oneOf[T any](s *changeSource, choices ...T) T { return choices[s.IntN(len(choices))] }

func (s *changeSource) zone() string { return oneOf(s, changedZones...) }
func (s *changeSource) name() string { return oneOf(s, changedNames...) + "." + s.zone() }
func (s *changeSource) addr() string { return fmt.Sprint(oneOf(s, "10.1.0.", "192.0.3."), s.IntN(250)) }

// subtree favours whole zones.
func (s *changeSource) subtree() string {
	return oneOf(s, "", "", "", "wild.", "www.") + s.zone()
}

// some returns up to n distinct values.
func (s *changeSource) some(n int, draw func() string) []string {
	values, seen := []string{}, map[string]bool{}
	for range s.IntN(n + 1) {
		if value := draw(); !seen[value] {
			values, seen[value] = append(values, value), true
		}
	}
	return values
}

func (s *changeSource) record() string {
	return oneOf(s,
		"www 300 A "+s.addr(), "www 300 AAAA 2001:db8::99", "* 300 A "+s.addr(), "*.wild 300 A "+s.addr(),
		"a.b.ent 300 A "+s.addr(), "*.ent 300 A "+s.addr(), "alias 300 CNAME www", "next 300 CNAME "+s.name(),
		"sub 300 NS ns.sub\nns.sub 300 A "+oneOf(s, s.private[:]...)[0].String(),
		fmt.Sprintf("@ 300 SOA ns admin %d 3600 600 86400 %d", 2+s.IntN(1000), 100+s.IntN(100)))
}

func (s *changeSource) group() testenv.Config {
	return testenv.Config{"servers": []netip.Addr{oneOf(s, s.private[:]...)[0]}, "first": s.IntN(4) == 0}
}

func setting(config ...testenv.Config) change {
	return change{what: fmt.Sprint(config), config: config}
}

// section replaces one member of a section, or with nil removes it.
func section(key, member string, value any) []testenv.Config {
	return []testenv.Config{{key: testenv.Config{member: nil}}, {key: testenv.Config{member: value}}}
}

func writing(file, text string) change {
	return change{what: fmt.Sprintf("%s = %q", file, text), files: map[string]string{file: text}}
}

func (s *changeSource) next() change {
	if s.IntN(2) == 0 {
		return s.command()
	}
	c := s.edit()
	if c.restart = s.IntN(6) == 0; c.restart {
		c.what = "restart: " + c.what
	} else {
		c.what = "reload: " + c.what
	}
	return c
}

// edit changes the config or a file that it names.
func (s *changeSource) edit() change {
	origin := s.zone()
	switch s.IntN(16) {
	case 0, 1, 2:
		key, group := oneOf(s, "forward_zones", "forward_zones", "stub_zones", ""), s.group()
		layers := append(section("forward_zones", origin, nil), section("stub_zones", origin, nil)...)
		if delete(s.groups, origin); key == "forward_zones" {
			s.groups[origin] = group
		}
		if key != "" {
			layers = append(layers, testenv.Config{key: testenv.Config{origin: group}})
		}
		return change{what: fmt.Sprint(origin, " in ", key, group), config: layers}
	case 3:
		for _, pair := range s.private {
			if servers, _ := s.groups[origin]["servers"].([]netip.Addr); len(servers) > 0 && servers[0] == pair[0] {
				return setting(forwarding(origin, pair[:]))
			}
		}
	case 4:
		rules := []testenv.Config{}
		for _, match := range s.some(2, func() string { return oneOf(s, "*.", "www.", "*.wild.") + s.zone() }) {
			rules = append(rules, s.group().With(testenv.Config{"match": match}))
		}
		return setting(testenv.Config{"forward_rules": rules})
	case 5, 6:
		return setting(testenv.Config{"insecure_zones": s.some(2, s.subtree)})
	case 7:
		rule := oneOf[any](s, nil, testenv.Config{"max_ttl": 200}, testenv.Config{"max_negative_ttl": 100})
		return setting(testenv.Config{"cache": section("rules", origin, nil)[0]}, testenv.Config{"cache": section("rules", origin, rule)[1]})
	case 8:
		return setting(testenv.Config{"local_records": []string{"www." + origin + " 300 A " + s.addr(), "next." + s.zone() + " 300 CNAME " + s.name()}[:s.IntN(3)]})
	case 9:
		return writing("hosts", strings.Join(s.some(2, func() string { return s.addr() + " a.b.ent." + s.zone() }), "\n"))
	case 10:
		return setting(section("zones", "ent."+origin, oneOf[any](s, nil, testenv.Config{"records": []string{oneOf(s, "*", "b", "a.b") + " 300 A " + s.addr()}}))...)
	case 11:
		return writing("list", "never.test\n"+strings.Join(s.some(3, func() string {
			return fmt.Sprintf(oneOf(s, "%s", "||%s^", "@@||%s^"), strings.TrimSuffix(oneOf(s, s.name(), s.subtree()), "."))
		}), "\n"))
	case 12:
		c := writing("rpz", emptyRPZ+oneOf(s, strings.TrimSuffix(s.name(), "."), "*."+strings.TrimSuffix(origin, "."), "32.2.2.0.192.rpz-ip")+
			oneOf(s, " CNAME .", " CNAME *.", " CNAME rpz-passthru.", " A "+s.addr(), " CNAME "+s.name())+"\n")
		c.allAnswers = true // a rule on addresses, this one or the last, bears on any name
		return c
	case 13:
		return writing("file.lua", s.script())
	case 14:
		c := setting(oneOf(s,
			testenv.Config{"search": s.some(2, s.zone)},
			testenv.Config{"dns64": oneOf[any](s, nil, testenv.Config{"prefix": "2001:db8:64::/96"})},
			testenv.Config{"rebind_protection": s.IntN(2) == 0}))
		c.allAnswers = true
		return c
	}
	return change{what: "unchanged"}
}

const emptyRPZ = "$TTL 300\n@ SOA ns admin 1 3600 600 86400 300\n"

func (s *changeSource) script() string {
	return oneOf(s, "return nil", answering(s.addr()), fmt.Sprintf("return { dns.cname_record(qname, %q, 300) }", "www."+s.zone()))
}

func calling(call func(context.Context, *control.Client) error, what ...any) change {
	return change{what: strings.TrimSpace(fmt.Sprintln(what...)), call: call}
}

func errorOf[T any](_ T, err error) error { return err }

// command draws a command, which the daemon may refuse, as when a zone is absent.
func (s *changeSource) command() change {
	origin := s.zone()
	stored := oneOf(s, changedZones[3], changedZones[3], origin) // the first is there from the start
	switch s.IntN(16) {
	case 0:
		records := strings.Split(s.record(), "\n")
		return calling(func(ctx context.Context, c *control.Client) error {
			return errorOf(c.AddZone(ctx, control.NewZone{Name: stored, Records: records}))
		}, "zone add", stored, records)
	case 1:
		return calling(func(ctx context.Context, c *control.Client) error { return c.DeleteZone(ctx, origin) }, "zone delete", origin)
	case 2:
		text, missing := s.record()+"\n", oneOf(s, "nxdomain", "nodata")
		return calling(func(ctx context.Context, c *control.Client) error {
			return errorOf(c.ImportZone(ctx, stored, missing, "zone", strings.NewReader(text)))
		}, "zone import", stored, missing, text)
	case 3, 4, 5, 6:
		records := strings.Split(s.record(), "\n")
		return calling(func(ctx context.Context, c *control.Client) error {
			return errorOf(c.AddRecords(ctx, stored, control.NewRecords{Records: records}))
		}, "record add", stored, records)
	case 7, 8:
		name := oneOf(s, "www", "a.b.ent", "*.wild", "*", "next", "sub")
		return calling(func(ctx context.Context, c *control.Client) error {
			return errorOf(c.DeleteRecords(ctx, stored, control.RecordFilter{Name: name}))
		}, "record delete", stored, name)
	case 9:
		if source := s.script(); source != "return nil" {
			return calling(func(ctx context.Context, c *control.Client) error {
				return errorOf(c.SetScript(ctx, "wild."+origin, "set.lua", strings.NewReader(source)))
			}, "script set", "wild."+origin, source)
		}
		return calling(func(ctx context.Context, c *control.Client) error { return c.DeleteScript(ctx, "wild."+origin) }, "script delete", "wild."+origin)
	case 10, 11:
		return calling(func(ctx context.Context, c *control.Client) error {
			if c.DeleteNTA(ctx, origin) == nil {
				return nil
			}
			return errorOf(c.AddNTA(ctx, origin, control.NewNTA{}))
		}, "nta delete, or else add", origin)
	case 12:
		return s.flush()
	case 13:
		return s.takeDump()
	}
	if dump := s.dump; dump != nil {
		return calling(func(ctx context.Context, c *control.Client) error {
			return errorOf(c.LoadCache(ctx, bytes.NewReader(dump)))
		}, "cache load")
	}
	return s.takeDump()
}

func (s *changeSource) takeDump() change {
	return calling(func(ctx context.Context, c *control.Client) error {
		var dump bytes.Buffer
		err := c.DumpCache(ctx, &dump)
		s.dump = dump.Bytes()
		return err
	}, "cache dump")
}

// flush follows a new address upstream, so that a flush that falls short shows.
func (s *changeSource) flush() change {
	origin, addr := oneOf(s, changedZones[:3]...), s.addr()
	what := oneOf(s, control.Flush{Name: "www." + origin}, control.Flush{Name: origin, Subtree: true}, control.Flush{Name: ".", Subtree: true})
	next := what
	c := calling(func(ctx context.Context, c *control.Client) error {
		// The second node gets it through Redis, and has it once a later flush of its own returns.
		defer func() { next = control.Flush{Name: "other.invalid."} }()
		return errorOf(c.FlushCache(ctx, next))
	}, "www."+origin, "becomes", addr, "and cache flush", what)
	c.upstream = func() { s.tree.ZoneOf(origin).Replace("www A " + addr) }
	c.allSteps = what.Name == "."
	s.dump = nil // it would rightly bring the old address back
	return c
}
