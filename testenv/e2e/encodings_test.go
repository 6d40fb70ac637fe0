package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/unicode/norm"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A fileEncoding is one way in which people or their tools write a text.
type fileEncoding struct {
	name    string
	save    func(string) string
	retypes bool // it changes words or spaces, which only some formats allow
}

func replacing(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }

func encodedIn(e encoding.Encoding, lineEnd string) func(string) string {
	return func(text string) string {
		raw, _ := e.NewEncoder().String(strings.ReplaceAll(text, "\n", lineEnd)) // each has the samples' characters
		return raw
	}
}

var fileEncodings = []fileEncoding{
	{name: "clean", save: replacing()},
	{name: "BOM and CRLF", save: encodedIn(unicode.UTF8BOM, "\r\n")},
	{name: "bare CR", save: replacing("\n", "\r")},
	{name: "UTF-16LE", save: encodedIn(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "\r\n")},
	{name: "UTF-16BE", save: encodedIn(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "\n")},
	{name: "UTF-16LE without BOM", save: encodedIn(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "\r\n")},
	{name: "UTF-16BE without BOM", save: encodedIn(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "\n")},
	{name: "Windows-1252 in comments", save: replacing("déjà", "d\xe9j\xe0")},
	{name: "joined by DOS", save: func(text string) string { return strings.ReplaceAll(text, "\n", "\r\n\ufeff") + "\x1a" }},
	{name: "blank lines", save: func(text string) string { return strings.ReplaceAll(text, "\n", "\n\n") + " \t\n" }},
	{name: "no final newline", save: strings.TrimSpace},
	{name: "decomposed", save: replacing("ü", norm.NFD.String("ü"))},
	{name: "xn--", save: replacing("bücher", "xn--bcher-kva")},
	{name: "capital names", save: replacing("bücher", "BÜCHER")},
	{name: "capitals", save: func(text string) string { return strings.ReplaceAll(strings.ToUpper(text), "CAFÉ", "café") }, retypes: true},
	{name: "tabs", save: replacing(" ", "\t"), retypes: true},
	{name: "no-break spaces", save: replacing(" ", "\u00a0"), retypes: true},
}

// A sample is a file of one kind. In all its strings NN stands for a number that
// changes with each saving, so that what an earlier one left can't pass.
type sample struct {
	file, text string
	wordy      bool              // its format takes any letter case and spacing
	answers    map[string]string // by question
}

const (
	books   = ".xn--bcher-kva.test. "
	cafeTXT = `"caf\195\169NN"`
)

// Line 2 of each is the first with a value that is not ASCII.
var samples = []sample{
	{"config.json", `{ // déjà
"local_records": ["config.bücher.test TXT caféNN", "*.wild.bücher.test A 192.0.2.9"],
"zones": {"zone.bücher.test": {"file": "zone"}}, "scripting": {"enabled": true, "files": {"lua.bücher.test": "script"}},
"hosts_files": ["hosts"], "blocking": {"lists": ["list"], "rpz": ["rpz"]}, "resolv_conf": "resolv.conf",
"forward_zones": {".": {"servers": ["tls://198.18.0.99"], "cafile": "ca.pem", "server_name": "bücher.test"}},
"tls": {"cert_file": "cert.pem", "key_file": "key.pem", "dot": ["0.0.0.0"]},
BASE
`, false, map[string]string{"config" + books + "TXT": "NOERROR aa " + cafeTXT}},
	{"zone", "$ttl 60 ; déjà\n@ txt \"caféNN\"\n$origin bücher.zone.bücher.test.\n*._tcp srv ( 1 2\n NN @ )\n", true, map[string]string{
		"zone" + books + "TXT":                      "NOERROR aa " + cafeTXT,
		"a._tcp.xn--bcher-kva.zone" + books + "SRV": "NOERROR aa 1 2 NN xn--bcher-kva.zone.xn--bcher-kva.test.",
	}},
	{"hosts", "# déjà\n192.0.2.NN _hosts.bücher.test\n", true, map[string]string{"_hosts" + books + "A": "NOERROR aa 192.0.2.NN"}},
	{"list", "! déjà\n0.0.0.0 localhost hostNN.bücher.test\n||adsNN.bücher.test^$important\n", true, map[string]string{
		"hostNN" + books + "A": "NXDOMAIN", "a.adsNN" + books + "A": "NXDOMAIN",
	}},
	{"rpz", "$origin rpz. ; déjà\nrpz.bücher.test txt \"caféNN\"\n*.rpz.bücher.test mx NN bücher.test.\n", true, map[string]string{
		"rpz" + books + "TXT": "NOERROR " + cafeTXT, "a.rpz" + books + "MX": "NOERROR NN xn--bcher-kva.test.",
	}},
	{"script", savedScript, false, map[string]string{"lua" + books + "TXT": "NOERROR " + cafeTXT}},
	{"resolv.conf", "# déjà\nsearch NN.wild.bücher.test\n", true, map[string]string{"short. A": "NOERROR short.NN.wild.xn--bcher-kva.test. 192.0.2.9"}},
}

const savedScript = "-- déjà\nreturn { dns.txt_record(qname:gsub('xn%-%-bcher%-kva', 'bücher'), 'caféNN') }\n"

// sampleWriter returns a function that saves a sample for the daemon.
func (a fixture) sampleWriter(t *testing.T) func(s sample, save func(string) string, number int) {
	testenv.Check(t, a.Configure(withHTTP, testenv.Config{"http": testenv.Config{"token_file": "token"}}))
	base := strings.TrimPrefix(readText(t, a.ConfigFile), "{")
	return func(s sample, save func(string) string, number int) {
		a.file(t, s.file, save(strings.Replace(numbered(s.text, number), "BASE", base, 1)))
	}
}

func numbered(text string, number int) string {
	return strings.ReplaceAll(text, "NN", fmt.Sprint(number))
}

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	return string(text)
}

// saveSecrets writes a new token and a new certificate.
func (a fixture) saveSecrets(t *testing.T, save func(string) string, token string) *testenv.Certificate {
	cert := a.issueCertificate(t, "edge.test")
	for file, from := range map[string]string{"cert.pem": cert.CertFile, "key.pem": cert.KeyFile, "ca.pem": cert.CAFile} {
		a.file(t, file, save(readText(t, from)))
	}
	a.file(t, "token", save(token+"\n"))
	return cert
}

func TestEveryKindOfFileInEveryWayOfSaving(t *testing.T) {
	a := newFixture(t)
	write := a.sampleWriter(t)
	for number, way := range fileEncodings {
		t.Log("saved as:", way.name)
		strictly := way.save
		if way.retypes {
			strictly = replacing()
		}
		for _, s := range samples {
			if s.wordy {
				write(s, way.save, number)
			} else {
				write(s, strictly, number)
			}
		}
		token := numbered("a-token-of-some-length-NN", number)
		cert := a.saveSecrets(t, strictly, token)
		if number == 0 {
			testenv.Check(t, a.Start())
		}
		a.do(t, "reload")
		for _, s := range samples {
			for question, want := range s.answers {
				reply, err := a.try(numbered(question, number), testenv.TLS(cert))
				testenv.Check(t, err)
				if got := summary(reply); !strings.EqualFold(got, numbered(want, number)) { // names in data keep their case
					t.Fatalf("%s, %s: got %q, want %q", s.file, question, got, want)
				}
			}
		}
		for _, list := range a.status(t).BlockLists {
			if list.Skipped > 0 {
				t.Fatalf("lines were skipped: %+v", list)
			}
		}
		a.wantHTTP(t, "/api/v1/status", token, http.StatusOK)
		a.uploadSamples(t, way.save, strictly, number)
	}
}

// uploadSamples takes the ways that lead past the config: commands, standard input and the API.
func (a fixture) uploadSamples(t *testing.T, wordy, strictly func(string) string, number int) {
	t.Helper()
	a.file(t, "upload", wordy(numbered("; déjà\nbücher txt \"caféNN\"\n", number)))
	if out, err := a.shell("shortstop zone import stored.bücher.test - <upload"); err != nil {
		t.Fatal(out, err)
	}
	a.want(t, "xn--bcher-kva.stored"+books+"TXT", numbered("NOERROR aa "+cafeTXT, number))

	a.do(t, "script", "set", "set.bücher.test", a.file(t, "upload", strictly(numbered(savedScript, number))))
	a.want(t, "set"+books+"TXT", numbered("NOERROR "+cafeTXT, number))

	client := http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", a.ControlSocket) },
	}}
	body := strictly(numbered("{\n\"records\": [\"api.bücher MX NN bücher.test.\"]\n}\n", number))
	resp, err := client.Post("http://localhost/api/v1/zones/stored.b%C3%BCcher.test/records", "application/json", strings.NewReader(body))
	testenv.Check(t, err)
	resp.Body.Close()
	a.want(t, "api.xn--bcher-kva.stored"+books+"MX", numbered("NOERROR aa NN xn--bcher-kva.test.", number))

	for file, text := range map[string]string{"env/IP": "192.0.2.NN\n", "root/ip/10": "", "root/servers/bücher.test": "# déjà\n10.0.0.NN\n"} {
		testenv.Check(t, os.MkdirAll(filepath.Join(a.Dir, "dnscache", filepath.Dir(file)), 0o755))
		a.file(t, "dnscache/"+file, wordy(numbered(text, number)))
	}
	wantWords(t, a.do(t, "config", "import", "dnscache", filepath.Join(a.Dir, "dnscache")),
		numbered(`"192.0.2.NN:53"`, number), `"xn--bcher-kva.test."`, numbered(`"10.0.0.NN"`, number))
}

func TestFilesThatCannotBeReadNameTheCauseAndTheLine(t *testing.T) {
	a := newFixture(t)
	write := a.sampleWriter(t)
	a.saveSecrets(t, replacing(), "a-token-of-some-length")
	for _, s := range samples {
		write(s, replacing(), 1)
	}
	for cause, save := range map[string]func(string) string{
		"not valid UTF-8": encodedIn(charmap.Windows1252, "\r\n"),
		"partly in UTF-16": func(text string) string { // as PowerShell appends
			first, rest, _ := strings.Cut(text, "\n")
			return first + strings.Repeat(" ", 1024) + "\n" + encodedIn(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "\n")(rest)
		},
	} {
		for _, s := range samples {
			write(s, save, 1)
			out, _ := a.CLI("config", "check", "--json") // a list's bad lines are only warnings
			var report struct{ Errors, Warnings []string }
			testenv.Check(t, json.Unmarshal([]byte(out), &report))
			said := strings.NewReplacer(": line ", ":", " line ", ":").Replace(fmt.Sprint(report))
			wantWords(t, said, s.file+":2: ", cause)
			write(s, replacing(), 1)
		}
	}
}
