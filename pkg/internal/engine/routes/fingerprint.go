package routes

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
)

// answersVersion is raised by a release that must not serve the answers of an earlier one.
const answersVersion = 1

// AnswerFingerprint stands for all that answers rest on: config, files, lists and
// stored data. Two daemons that agree on it may use each other's answers.
func (s *Set) AnswerFingerprint() []byte {
	sum := sha256.New()
	fmt.Fprintf(sum, "%x %x", s.fixedHash, s.lists.Digests())
	for _, zone := range s.zones {
		hash := zone.Hash()
		sum.Write(hash[:])
	}
	scripts := s.scriptSources()
	for _, name := range slices.Sorted(maps.Keys(scripts)) {
		fmt.Fprintf(sum, "%q %q", name, scripts[name])
	}
	return sum.Sum(nil)
}

// hashFixed leaves out zones, lists and script files, which change under a Set.
func (s *Set) hashFixed() []byte {
	settings, _ := json.Marshal(answerSettings(*s.Config)) // a config that has loaded can be written
	sum := sha256.New()
	fmt.Fprintf(sum, "%d %s %v %v\n", answersVersion, settings, s.files.resolvers, s.files.search)
	for _, view := range s.all() {
		fmt.Fprintf(sum, "view %d %q %x\n", view.number, view.name, view.files.records.Hash())
	}
	fmt.Fprintf(sum, "leases %x\n", s.leases.Records.Hash())
	for _, nta := range s.ntas {
		fmt.Fprintf(sum, "nta %q\n", nta.Zone)
	}
	return sum.Sum(nil)
}

// answerSettings blanks the settings that can't change an answer, so that a new one counts until it is listed here.
func answerSettings(c config.Config) config.Config {
	var none config.Config
	c.ClientNames = nil
	c.Listen, c.Allow, c.RateLimit, c.XDP = nil, nil, none.RateLimit, none.XDP
	c.TCPTimeout, c.TCPForkLimit, c.TCPPerIPLimit, c.MaxInflight = 0, 0, 0, 0
	c.UpstreamLimit, c.ProxyProtocol = none.UpstreamLimit, none.ProxyProtocol
	c.ControlSocket, c.User, c.Group, c.Chroot, c.LogLevel, c.LogFormat = "", "", "", "", 0, ""
	c.Cache.Size, c.Cache.CompactThreshold, c.Cache.CompactInterval = 0, 0, 0
	c.TLS, c.QueryLog, c.Stats, c.HTTP = none.TLS, none.QueryLog, none.Stats, none.HTTP
	c.WatchFiles, c.Denied = false, ""
	return c
}
