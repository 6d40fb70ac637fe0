package control

import "fmt"

// A Record is a resource record. Its fields are in presentation form, so bytes
// that can't be printed are escaped.
type Record struct {
	Name  string `json:"name"`
	TTL   uint32 `json:"ttl"`
	Class string `json:"class"`
	Type  string `json:"type"`
	Data  string `json:"data"`
}

// String gives the record's line in a zone file.
func (r Record) String() string {
	return fmt.Sprintf("%s\t%d\t%s\t%s\t%s", r.Name, r.TTL, r.Class, r.Type, r.Data)
}

// A Query is a question for the resolver.
type Query struct {
	Name             string `json:"name"`
	Type             string `json:"type,omitempty"` // empty for A
	Trace            bool   `json:"trace,omitempty"`
	Search           bool   `json:"search,omitempty"`            // try the name under the search list's suffixes too
	DNSSEC           bool   `json:"dnssec,omitempty"`            // include signatures and proofs
	CheckingDisabled bool   `json:"checking_disabled,omitempty"` // take data that fails validation
	Client           string `json:"client,omitempty"`            // the address of the client to resolve for
	View             string `json:"view,omitempty"`              // in place of that client's
}

// An Answer is what came of a Query.
type Answer struct {
	Name      string   `json:"name"` // after a search, the name that was found
	Type      string   `json:"type"`
	Rcode     string   `json:"rcode"`
	DNSSEC    string   `json:"dnssec"` // "secure", "insecure", "bogus" or "indeterminate"
	Answer    []Record `json:"answer"`
	Authority []Record `json:"authority"`
	Cause     *Cause   `json:"cause,omitempty"`
	Millis    float64  `json:"ms"`
	View      string   `json:"view,omitempty"` // empty if there are no views
	Trace     []Step   `json:"trace,omitempty"`
}

// A Cause is an Extended DNS Error (RFC 8914).
type Cause struct {
	Code uint16 `json:"code"`
	Name string `json:"name"`
	Text string `json:"text"`
}

// A Step is one line of a trace.
type Step struct {
	Kind   string  `json:"kind"`  // such as "route", "cache", "ask", "server" or "dnssec"
	Depth  int     `json:"depth"` // how many look-ups were waiting for the one that took the step
	Text   string  `json:"text"`
	Millis float64 `json:"ms,omitempty"` // how long a server took
}

// A CacheEntry is one thing that the cache holds about a name.
type CacheEntry struct {
	Name      string   `json:"name"`
	Type      string   `json:"type"` // "ANY" for an alias or a denial that holds for all types
	Kind      string   `json:"kind"` // "answer", "hint", "delegation" or "failure"; only an answer goes to clients
	Rcode     string   `json:"rcode"`
	DNSSEC    string   `json:"dnssec"`
	ExpiresIn int64    `json:"expires_in"` // seconds; 0 or less once it is stale
	Records   []Record `json:"records"`
	Views     []string `json:"views,omitempty"` // that it serves; empty if there are no views
	Cause     *Cause   `json:"cause,omitempty"`
}

// A Flush names what the caches are to forget. The subtree of "." is everything.
type Flush struct {
	Name    string `json:"name"`
	Subtree bool   `json:"subtree,omitempty"`
}

// A Resize is a new bound for the cache.
type Resize struct {
	Size int64 `json:"size"` // bytes
}

// A Count says how many entries or records a call dealt with.
type Count struct {
	Count int `json:"count"`
}

// A Script is a Lua script and the subdomain that it answers for.
type Script struct {
	Subdomain string `json:"subdomain"`
	File      string `json:"file,omitempty"` // set if it comes from scripting.files, not from the database
	Active    bool   `json:"active"`         // the config lets it answer
	Size      int    `json:"size"`
}

// A ScriptResult is what a script made of one question.
type ScriptResult struct {
	Answered bool     `json:"answered"` // false if it returned nil, so that the next route would answer
	Records  []Record `json:"records"`
}

// A Zone is a local zone.
type Zone struct {
	Name       string `json:"name"`
	Missing    string `json:"missing"` // the answer about a name that it lacks: "nxdomain" or "nodata"
	Records    int    `json:"records"`
	Configured bool   `json:"configured"` // it comes from the config, and is changed there
}

// A NewZone is a zone to be added.
type NewZone struct {
	Name    string   `json:"name"`
	Missing string   `json:"missing,omitempty"`
	Records []string `json:"records,omitempty"` // as in NewRecords
}

// NewRecords holds records such as "www 300 A 192.0.2.1", whose names are relative to their zone.
type NewRecords struct {
	Records []string `json:"records"`
}

// A RecordFilter picks records of a zone. An empty field matches all.
type RecordFilter struct {
	Name string // relative to the zone, unless it ends in a dot
	Type string
	Data string // needs Name and Type
}
