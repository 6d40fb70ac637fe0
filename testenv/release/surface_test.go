package release

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/shortstop-dns/shortstop/testenv"
)

var record = flag.String("record", "", "add the surface and the stored files of the release in this `checkout` to testdata")

// run runs a program in the checkout that is recorded, or else in this one.
func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env, cmd.Stderr = cmp.Or(*record, "../.."), append(os.Environ(), "CGO_ENABLED=0"), t.Output()
	out, err := cmd.Output()
	testenv.Check(t, err)
	return strings.TrimSpace(string(out))
}

// newEnv returns a network whose daemons are of the checkout that run uses.
func newEnv(t *testing.T) *testenv.Env {
	env := testenv.New(t)
	if *record != "" {
		t.Setenv("SHORTSTOP", filepath.Join(env.Dir, "shortstop"))
		run(t, "go", "build", "-buildvcs=false", "-o", os.Getenv("SHORTSTOP"), "./cmd/shortstop")
	}
	return env
}

func readLines(t *testing.T, path string) []string {
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
}

// A list holds facts about a build, one a line. Later builds may only add to them.
type list []string

func (l *list) add(words ...any) {
	*l = append(*l, strings.Join(strings.Fields(fmt.Sprintln(words...)), " "))
}

func (l list) write(t *testing.T, path string) {
	testenv.Check(t, os.WriteFile(path, []byte(strings.Join(slices.Compact(slices.Sorted(slices.Values(l))), "\n")+"\n"), 0o644))
}

func (l list) wantAll(t *testing.T, released []string) {
	t.Helper()
	for _, line := range released {
		if !slices.Contains(l, line) {
			t.Errorf("this build lacks: %s", line)
		}
	}
}

// walkJSON visits the leaves of a JSON text, with paths such as ".zones[0].name". An empty array or object is a nil leaf.
func walkJSON(t *testing.T, text string, visit func(path string, leaf any)) {
	var walk func(string, any)
	walk = func(path string, value any) {
		object, isObject := value.(map[string]any)
		for key, member := range object {
			walk(path+"."+key, member)
		}
		array, isArray := value.([]any)
		for i, element := range array {
			walk(fmt.Sprintf("%s[%d]", path, i), element)
		}
		if !isObject && !isArray {
			visit(path, value)
		} else if len(object)+len(array) == 0 {
			visit(path, nil)
		}
	}
	var root any
	testenv.Check(t, json.Unmarshal([]byte(text), &root))
	walk("", root)
}

var arrayIndex = regexp.MustCompile(`\[\d+\]`)

func (l *list) addKeys(t *testing.T, kind, text string) {
	walkJSON(t, text, func(path string, _ any) { l.add(kind, arrayIndex.ReplaceAllString(path[1:], "")) })
}

func TestReleasedSurfaceIsKept(t *testing.T) {
	const path = "testdata/surface.txt"
	var surface list
	surface.addDaemon(t, newEnv(t))
	binary, err := testenv.Binary()
	testenv.Check(t, err)
	surface.addCommand(t, binary)
	surface.addCommand(t, binary, "man") // hidden from the help
	for _, name := range []string{"cli", "config", "control", "daemon"} {
		surface.addPackage(t, name)
	}
	if *record != "" {
		append(surface, readLines(t, path)...).write(t, path)
	}
	surface.wantAll(t, readLines(t, path))
}

// addPackage adds the exported names, as the compiler gives them to an importer.
func (l *list) addPackage(t *testing.T, name string) {
	exports := run(t, "go", "list", "-export", "-f", "{{.Export}}", "./pkg/"+name)
	pkg, err := importer.ForCompiler(token.NewFileSet(), "gc", func(string) (io.ReadCloser, error) { return os.Open(exports) }).Import(name)
	testenv.Check(t, err)
	for _, id := range slices.DeleteFunc(pkg.Scope().Names(), func(id string) bool { return !token.IsExported(id) }) {
		object := pkg.Scope().Lookup(id)
		if _, isType := object.(*types.TypeName); !isType {
			l.add("go", name+"."+id, typeText(object.Type()))
			continue
		}
		if fields, ok := object.Type().Underlying().(*types.Struct); ok {
			l.add("go", name+"."+id, "struct")
			for i := range fields.NumFields() {
				if field := fields.Field(i); field.Exported() {
					l.add("go", name+"."+id+"."+field.Name(), typeText(field.Type()), jsonTag.FindString(fields.Tag(i)))
				}
			}
		} else {
			l.add("go", name+"."+id, "type", typeText(object.Type().Underlying()))
		}
		for method := range types.NewMethodSet(types.NewPointer(object.Type())).Methods() {
			if m := method.Obj(); m.Exported() {
				l.add("go", name+"."+id+"."+m.Name(), typeText(m.Type()))
			}
		}
	}
}

var (
	jsonTag       = regexp.MustCompile(`json:"[^"]*"`)
	parameterName = regexp.MustCompile(`(\(|, )\w+ `) // which no caller depends on
	subcommand    = regexp.MustCompile(`(?m)^  ([a-z-]+) +[A-Z]`)
	flagUsage     = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  `)
	series        = regexp.MustCompile(`(?m)^(?:# TYPE (shortstop_.*)|(shortstop_\w+\{.*\}) )`)
	variableLabel = regexp.MustCompile(`\b(version|le)="[^"]*"`)
	openAPIProse  = regexp.MustCompile(`^\.(info|openapi)\b|\.(description|summary|operationId)$|\.responses\.default\.|\.parameters\[\d+\]\.[^n]`)
	openAPIFiller = regexp.MustCompile(`\.components\.|\.paths\.|#/components/schemas/|\.(properties|content|schema|\$ref)\b|\.(type|name)$|\[\d+\]`)
)

func typeText(t types.Type) string {
	return parameterName.ReplaceAllString(types.TypeString(t, (*types.Package).Name), "$1")
}

// addCommand adds a command and those below it, each with its flags, from the help.
func (l *list) addCommand(t *testing.T, binary string, words ...string) {
	help := run(t, binary, append(words, "--help")...)
	_, help, _ = strings.Cut(help, "\nUsage:\n")
	command := strings.Join(append([]string{"shortstop"}, words...), " ")
	if !strings.Contains(help, command) { // for an unknown command, help describes the one above
		return
	}
	l.add("command", command)
	for _, match := range flagUsage.FindAllStringSubmatch(help, -1) {
		if match[2] != "--help" {
			l.add("flag", command, match[2], match[1], match[3])
		}
	}
	for _, match := range subcommand.FindAllStringSubmatch(help, -1) {
		l.addCommand(t, binary, slices.Concat(words, match[1:])...)
	}
}

// addDaemon adds what a running daemon shows, with every part on that has keys or metrics of its own.
func (l *list) addDaemon(t *testing.T, env *testenv.Env) {
	const token = "a-token-that-the-operator-chose"
	site, servers := netip.MustParseAddrPort("127.0.0.1:8053"), []string{"127.0.0.2"}
	d, err := env.NewDaemon(testenv.XDP("generic"), testenv.Config{
		"http":          testenv.Config{"listen": site, "token_file": "token"},
		"log_format":    "json",
		"query_log":     testenv.Config{"enabled": true, "path": "queries.log"},
		"cache":         testenv.Config{"shared": testenv.Config{"url": "redis://127.0.0.2"}},
		"zones":         testenv.Config{"lan": testenv.Config{"records": []string{"www A 10.0.0.1"}}},
		"forward_zones": testenv.Config{"corp": testenv.Config{"servers": servers}},
		"stub_zones":    testenv.Config{"lab": testenv.Config{"servers": servers}},
		"forward_rules": []testenv.Config{{"match": "*.vpn", "servers": servers}},
	})
	testenv.Check(t, err)
	testenv.Check(t, d.WriteFile("token", token))
	testenv.Check(t, d.Start())

	for _, command := range []string{"config show", "config check", "doctor", "version"} { // the rest print the API's types
		out, _ := d.CLI(append(strings.Fields(command), "--json")...) // doctor fails, for the servers that are down
		l.addKeys(t, strings.Replace("json "+command, "json config show", "config", 1), out)
	}

	env.Ask(t, "www.alg13.example.", dns.TypeA)
	env.Ask(t, "www.bogus.example.", dns.TypeA)
	log := filepath.Join(d.Dir, "queries.log")
	testenv.Eventually(t, "the query log", func() bool { return len(readLines(t, log)) >= 2 })
	for _, line := range readLines(t, log) {
		l.addKeys(t, "query-log", line)
	}

	get := func(path string) (body string) {
		testenv.Eventually(t, "200 for "+path, func() bool {
			var status int
			status, body, err = env.Edge.Get(site, path, token)
			return err == nil && status == http.StatusOK
		})
		l.add("http", path)
		return body
	}
	get("/")
	get("/healthz")
	get("/readyz")
	for _, match := range series.FindAllStringSubmatch(get("/metrics"), -1) {
		l.add("metric", match[1], variableLabel.ReplaceAllString(match[2], "$1"))
	}
	walkJSON(t, get("/api/v1/openapi.json"), func(path string, leaf any) {
		if !openAPIProse.MatchString(path) {
			l.add("api", openAPIFiller.ReplaceAllString(path, ""), openAPIFiller.ReplaceAllString(fmt.Sprint(leaf), ""))
		}
	})
}
