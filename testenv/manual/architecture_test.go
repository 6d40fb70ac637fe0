package manual

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestImportsRunDownTheArchitectureTable(t *testing.T) {
	pages := readPages(t)
	architecture := pages[slices.IndexFunc(pages, func(p page) bool { return p.path == "docs/architecture.md" })]
	rowOf := map[string]int{}
	for row, cell := range architecture.matches("(?m)^\\| (`[^|]+) \\|") {
		for name := range strings.SplitSeq(cell, ", ") {
			rowOf[strings.Trim(name, "`")] = row
		}
	}
	if folders, err := os.ReadDir(checkout + "/pkg/internal"); err != nil || len(folders) > 12 {
		t.Errorf("pkg/internal has %d folders, which is too many to take in (%v)", len(folders), err)
	}

	list := exec.Command("go", "list", "-f", `{{if .GoFiles}}{{.ImportPath}} {{join .Imports " "}}{{end}}`, "./pkg/...")
	list.Dir = checkout
	out, err := list.Output()
	testenv.Check(t, err)
	// A folder's packages count as one.
	ours := regexp.MustCompile(`/shortstop/pkg/(?:internal/)?(\w+)`)
	for line := range strings.Lines(string(out)) {
		names := ours.FindAllStringSubmatch(line, -1)
		importer := names[0][1]
		if _, listed := rowOf[importer]; !listed {
			t.Errorf("the table lacks %s", importer)
		}
		for _, name := range names[1:] {
			if imported := name[1]; imported != importer && rowOf[imported] <= rowOf[importer] {
				t.Errorf("%s imports %s, which is not below it", importer, imported)
			}
		}
		if strings.Contains(line, "cilium/ebpf") && !strings.Contains(strings.Fields(line)[0], "/fastpath") {
			t.Errorf("%s imports cilium/ebpf, which only fastpath may", importer)
		}
	}
}
