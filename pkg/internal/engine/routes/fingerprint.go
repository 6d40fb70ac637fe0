package routes

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
)

// answersVersion is raised by a release that must not serve the answers of an earlier one.
const answersVersion = 1

func upstreamFingerprint(cfg *config.Config, read *files, data *local.Data) (string, error) {
	type destination struct {
		Match                      string
		Servers                    []config.Server
		First, Validate            bool
		Cache, Verify              bool
		ServerName, CAFile, CAPath string
	}
	var destinations []destination
	for _, g := range groupsOf(cfg, read) {
		destinations = append(destinations, destination{g.label, g.Servers, g.First, g.Validate, g.Cache, g.Verify, g.ServerName, g.CAFile, g.CAPath})
	}
	text, err := json.Marshal([]any{
		cfg.RootServers, cfg.DNSSEC, cfg.BuiltinAnchors, cfg.TrustAnchors, cfg.InsecureZones,
		ttlPolicy(cfg), destinations, data.Delegations(),
	})
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:16]), err
}

// AnswerFingerprint stands for all that answers rest on: config, files, lists and
// stored data. Two daemons that agree on it may use each other's answers.
func (s *Set) AnswerFingerprint() []byte {
	if s.fixedHash == nil {
		return nil
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "%x %x", s.fixedHash, s.files.blocker.Digests())
	for _, zone := range s.zones {
		hash := zone.Hash()
		sum.Write(hash[:])
	}
	for _, name := range slices.Sorted(maps.Keys(s.files.scripts)) {
		fmt.Fprintf(sum, "%q", *s.files.scripts[name].source.Load())
	}
	return sum.Sum(nil)
}

// fixedHash leaves out zones, lists and script files, which change under a Set.
// It is nil if no answer may be passed on.
func (b *Builder) fixedHash(cfg *config.Config, read *files, stored store.Contents) []byte {
	settings, err := json.Marshal(answerSettings(*cfg))
	if err != nil || !b.Serving {
		return nil
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "%d %s %v %v\n", answersVersion, settings, read.resolvers, read.search)
	fmt.Fprintf(sum, "records %x\n", read.records.Hash())
	for _, script := range stored.Scripts {
		fmt.Fprintf(sum, "script %q %q\n", script.Name, script.Source)
	}
	return sum.Sum(nil)
}

// answerSettings blanks the settings that can't change an answer, so that a new one counts until it is listed here.
func answerSettings(c config.Config) config.Config {
	var none config.Config
	c.Listen, c.Allow, c.RateLimit, c.XDP = nil, nil, none.RateLimit, none.XDP
	c.TCPTimeout, c.TCPForkLimit, c.TCPPerIPLimit, c.MaxInflight = 0, 0, 0, 0
	c.UpstreamLimit = none.UpstreamLimit
	c.ControlSocket, c.User, c.Group, c.Chroot, c.LogLevel, c.LogFormat = "", "", "", "", 0, ""
	c.Cache.Size, c.Cache.CompactThreshold, c.Cache.CompactInterval = 0, 0, 0
	c.TLS, c.QueryLog, c.Stats, c.HTTP = none.TLS, none.QueryLog, none.Stats, none.HTTP
	return c
}
