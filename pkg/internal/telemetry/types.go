package telemetry

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// countedTypes have a count each. The others share one, so that no client can add a label.
var countedTypes = [...]uint16{
	dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypePTR, dns.TypeTXT, dns.TypeSRV, dns.TypeMX, dns.TypeNS, dns.TypeSOA,
	dns.TypeCNAME, dns.TypeSVCB, dns.TypeDS, dns.TypeDNSKEY, dns.TypeNAPTR, dns.TypeCAA, dns.TypeTLSA, dns.TypeANY,
}

type typeCounts struct {
	counted [len(countedTypes)]uint64
	other   uint64
}

func (c *typeCounts) add(typ wire.Type, n uint64) {
	if i := slices.Index(countedTypes[:], uint16(typ)); i >= 0 {
		c.counted[i] += n
	} else {
		c.other += n
	}
}

// QueryTypes counts the answered queries by the name of their type, or as "other". It rests on samples.
func (r *Recorder) QueryTypes() map[string]uint64 {
	r.tables.mu.Lock()
	counts := r.tables.types
	r.tables.mu.Unlock()
	byName := map[string]uint64{"other": counts.other}
	for i, typ := range countedTypes {
		byName[dns.TypeToString[typ]] = counts.counted[i]
	}
	return byName
}
