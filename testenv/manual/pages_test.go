package manual

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

const checkout = "../.."

type page struct {
	path   string // from the checkout
	prose  string // all that is outside the blocks
	blocks []block
}

type block struct {
	position, language, text string
}

var fenced = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```\n")

func readPages(t *testing.T) []page {
	t.Helper()
	files, err := filepath.Glob(checkout + "/docs/*.md")
	if len(files) == 0 {
		t.Fatal("found no pages: ", err)
	}
	var pages []page
	for _, file := range append(files, checkout+"/README.md") {
		content, err := os.ReadFile(file)
		testenv.Check(t, err)
		text := string(content)
		p := page{path: strings.TrimPrefix(file, checkout+"/"), prose: fenced.ReplaceAllString(text, "")}
		for _, at := range fenced.FindAllStringSubmatchIndex(text, -1) {
			position := fmt.Sprint(p.path, ":", 1+strings.Count(text[:at[0]], "\n"))
			p.blocks = append(p.blocks, block{position, text[at[2]:at[3]], text[at[4]:at[5]]})
		}
		pages = append(pages, p)
	}
	return pages
}

// matches returns the pattern's first group from each place in the prose where it matches.
func (p page) matches(pattern string) []string {
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(p.prose, -1) {
		found = append(found, match[1])
	}
	return found
}
