package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestHyperlinksResolve(t *testing.T) {
	pages := readPages(t)
	punctuation := regexp.MustCompile(`[^\w -]`)
	anchors := map[string][]string{}
	for _, p := range pages {
		for _, heading := range p.matches(`(?m)^#+ (.*)`) {
			anchor := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-")
			anchors[p.path] = append(anchors[p.path], anchor)
		}
	}

	inReadme := map[string]bool{"README.md": true}
	for _, p := range pages {
		for _, href := range p.matches(`\]\(([^:)]+)\)`) {
			file, anchor, _ := strings.Cut(href, "#")
			target := p.path
			if file != "" {
				target = filepath.Join(filepath.Dir(p.path), file)
			}
			if _, err := os.Stat(filepath.Join(checkout, target)); err != nil {
				t.Errorf("%s: %v", p.path, err)
			} else if anchor != "" && !slices.Contains(anchors[target], anchor) {
				t.Errorf("%s: %s has no heading %q", p.path, target, anchor)
			}
			inReadme[target] = inReadme[target] || p.path == "README.md"
		}
	}
	for _, p := range pages {
		if !inReadme[p.path] {
			t.Errorf("the README does not lead to %s", p.path)
		}
	}
}

func TestFilesNamedInProseExist(t *testing.T) {
	for _, p := range readPages(t) {
		for _, path := range p.matches("`(?:\\./)?((?:bpf|cmd|deploy|docs|hack|pkg|testenv)/[\\w./-]*)`") {
			if _, err := os.Stat(filepath.Join(checkout, path)); err != nil {
				t.Errorf("%s: %v", p.path, err)
			}
		}
	}
}

func TestCommandsNamedInProseExist(t *testing.T) {
	binary, err := testenv.Binary()
	testenv.Check(t, err)
	for _, p := range readPages(t) {
		for _, line := range p.matches("`(?:sudo )?shortstop ([^`]+)`") {
			// Help refuses an unknown flag, but for an unknown command it describes the one above.
			words := regexp.MustCompile(`^[a-z]+( [a-z]+\b)?`).FindString(line)
			help, err := exec.Command(binary, append(strings.Fields(line), "--help")...).CombinedOutput()
			if err != nil || !strings.Contains(string(help), "shortstop "+words) {
				t.Errorf("%s: shortstop %s: %v\n%s", p.path, line, err, help)
			}
		}
		for _, target := range p.matches("`(?:sudo |\\w+=\\w+ )?make ([a-z-]+)") {
			if out, err := exec.Command("make", "--dry-run", "-C", checkout, target).CombinedOutput(); err != nil {
				t.Errorf("%s: %s", p.path, out)
			}
		}
	}
}
