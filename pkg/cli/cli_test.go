package cli

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/testenv"
)

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, sub := range cmd.Commands() {
		eachCommand(sub, visit)
	}
}

func TestEveryCommandIsExplained(t *testing.T) {
	manual, err := os.ReadFile("../../docs/commands.md")
	testenv.Check(t, err)
	s := newSite(t, nil)
	eachCommand(new(app).rootCommand(), func(cmd *cobra.Command) {
		words := strings.Fields(cmd.CommandPath())[1:]
		s.prints("Examples: "+cmd.CommandPath(), append(words, "--help")...)
		if !cmd.HasSubCommands() && !strings.Contains(string(manual), "`"+strings.Join(words, " ")) {
			t.Errorf("docs/commands.md lacks %q", words)
		}
	})
}

func TestMistakesInUsage(t *testing.T) {
	s := newSite(t, nil)
	for line, why := range map[string]string{
		"stauts":                "status",
		"zone":                  "subcommand is missing",
		"zone ad x":             `unknown subcommand "ad"`,
		"zone import x":         "FILE is missing",
		"record add x":          "RECORD is missing",
		"status now":            `unexpected argument "now"`,
		"status --yaml":         "unknown flag",
		"cache flush":           "either NAME or --all",
		"detach absent0 --all":  "either IFACE or --all",
		"query a.example A two": "unexpected argument",
	} {
		if r := s.fails(why, strings.Fields(line)...); r.status != exitUsage || r.stdout != "" {
			t.Errorf("%s: got %+v", line, r)
		}
	}
	s.fails("--listen", "run", "--listen", "localhost")
	s.fails("--forward", "run", "--forward", "192.0.2.1:http")
	s.fails("only for bash", "completion", "csh")
	s.prints("__start_shortstop", "completion", "bash")
}

func TestLostOutputIsAFailure(t *testing.T) {
	full, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	testenv.Check(t, err)
	defer full.Close()
	if status := Main(t.Context(), []string{"version"}, nil, full, io.Discard); status != exitFailure {
		t.Errorf("status %d", status)
	}
}

func TestStatus(t *testing.T) {
	s := newSite(t, nil)
	for _, line := range []string{"status", "reload", "attach absent0"} {
		s.fails("no daemon is running at "+s.path("control.sock"), strings.Fields(line)...)
	}
	s.prints("no device was attached", "detach", "--all")
	s.fails("not attached", "detach", "absent0")

	s.configure(settings{"xdp": settings{"mode": "off", "pin_dir": "pins"}})
	s.start()
	s.serves("www.", "192.0.2.1")
	s.serves("www.", "192.0.2.1")
	s.prints(`userspace only: xdp.mode is "off" (change it, and restart) Daemon 1 hits (50.0%), 1 misses`, "status")
	xdp := decoded[struct{ XDP map[string]any }](s, "status").XDP
	for _, key := range []string{"hits", "misses", "limited"} {
		if xdp[key] != 0.0 {
			t.Errorf("xdp.%s is %v", key, xdp[key])
		}
	}
	s.fails(`xdp.mode is "off"`, "attach", "absent0")
	s.fails("not attached", "detach", "absent0")
}

func TestReload(t *testing.T) {
	s := newSite(t, settings{"local_records": []string{"host.lan. A 192.0.2.1"}})
	s.start()
	s.serves("host.lan.", "192.0.2.1")
	s.configure(settings{"local_records": []string{"host.lan. A 192.0.2.2"}, "max_udp_size": 2000})
	if warning := s.prints("reloaded", "reload").stderr; !strings.Contains(warning, "max_udp_size") {
		t.Errorf("no warning of a key that needs a restart: %q", warning)
	}
	s.serves("host.lan.", "192.0.2.2")

	s.configure(settings{"local_records": []string{"host.lan. A 192.0.2.3"}, "hosts_files": []string{"absent"}})
	s.fails("absent", "reload")
	s.configure(settings{"timout": 1})
	s.fails("timout", "reload")
	s.write("config.json", "{\n// \"control_socket\": \"old.sock\",\n\"state_dir\": \"a/b\", \"control_socket\": \"control.sock\",,")
	s.fails("the old config stays in force", "reload")
	s.serves("host.lan.", "192.0.2.2")
}

func TestConfigCommands(t *testing.T) {
	s := newSite(t, nil)
	s.prints("config.json: ok", "config", "check")
	shown := s.prints(`"max_inflight": 4096`, "config", "show").stdout
	s.prints("shown.json: ok", "config", "check", s.write("shown.json", shown))
	if _, err := os.Stat(s.path("state")); err == nil {
		t.Error("a check made the state folder")
	}

	s.write("bad.lua", "return return")
	s.configure(settings{
		"zones":     settings{"a.example": settings{"file": "absent.zone"}},
		"scripting": settings{"enabled": true, "files": settings{"b.example": "bad.lua"}},
		"forward_zones": settings{
			"c.example": settings{"servers": []string{"tls://127.0.0.1"}, "cafile": "absent.pem"},
		},
	})
	for _, problem := range []string{"absent.zone", "bad.lua line 1", "absent.pem"} {
		if out := s.fails(problem, "config", "check", "--json").stdout; !strings.Contains(out, `"ok": false`) || !strings.Contains(out, problem) {
			t.Errorf("the report lacks %q:\n%s", problem, out)
		}
	}

	for _, folder := range []string{"env", "root/ip", "root/servers"} {
		testenv.Check(t, os.MkdirAll(s.path(folder), 0o700))
	}
	s.write("env/IP", "127.0.0.7\n")
	s.write("root/servers/@", "127.0.0.9\n")
	s.prints("127.0.0.7", "config", "import", "dnscache", s.dir)
	s.fails("only from dnscache", "config", "import", "bind", s.dir)
}

func TestManPages(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "man1")
	if status := Main(t.Context(), []string{"man", dir}, nil, io.Discard, t.Output()); status != 0 {
		t.Fatalf("exit status %d", status)
	}
	for name, want := range map[string]string{
		"shortstop.1":             `.BR shortstop\-run (1)`,
		"shortstop-run.1":         `\fB\-\-xdp\fR \fIIFACE\fR`,
		"shortstop-zone-import.1": `\fB\-c, \-\-config\fR \fIFILE\fR`,
	} {
		if page, err := os.ReadFile(filepath.Join(dir, name)); !strings.Contains(string(page), want) {
			t.Errorf("%s lacks %s (%v):\n%s", name, want, err, page)
		}
	}
}

func TestTextIsNeverRoff(t *testing.T) {
	var page roff
	page.add(".PP\n%s", ".a\n.b \\n\n'c")
	if want := ".PP\n\\&.a\n\\&.b \\en\n\\(aqc\n"; page.String() != want {
		t.Errorf("got %q, want %q", page.String(), want)
	}
}
