package manual

import (
	"regexp"
	"strings"
	"testing"
)

// A package manager needs a machine of its own: `make test-install` runs that
// block. Nothing runs the one that builds a container.
var needsAnotherMachine = regexp.MustCompile(`(?m)^(sudo )?(apt|podman) `)

var startsDaemon = regexp.MustCompile(`^(sudo )?(make|(bin/)?shortstop) run\b`)

func TestExamplesWork(t *testing.T) {
	for _, p := range readPages(t) {
		if len(p.blocks) == 0 {
			continue
		}
		t.Run(p.path, func(t *testing.T) {
			t.Parallel()
			m := newMachine(t)
			for _, b := range p.blocks {
				t.Log("following", b.position)
				m.follow(b)
			}
		})
	}
}

func (m *machine) follow(b block) {
	switch b.language {
	case "json", "jsonc":
		m.configure(b.text)
		m.run("shortstop config check")
		m.serve("shortstop run")
	case "lua":
		m.write(m.home+"/dashes.lua", b.text) // the name under which the page stores its first
		m.run("shortstop script test dashes.lua 10-0-0-7.dyn.example.com")
	case "sh":
		if !needsAnotherMachine.MatchString(b.text) {
			m.enter(b.text)
		}
	case "text", "ini", "go": // output, and files of other programs
	default:
		m.t.Errorf("%s: can't follow a block in the language %q", b.position, b.language)
	}
}

// enter runs the lines in one shell. One that starts a daemon gets a terminal of its own.
func (m *machine) enter(lines string) {
	var script string
	for line := range strings.Lines(lines) {
		if startsDaemon.MatchString(line) {
			m.serve(line)
		} else {
			script += line
		}
	}
	if m.daemon == nil {
		m.serve("shortstop run")
	}
	m.run(script)
}
