package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// A finding is a problem or a warning about one key. Keys are written as in
// `cache.size` and `forward_zones["corp."].servers[0]`.
type finding struct {
	key   string
	text  string
	line  int    // 0: that of the key
	other string // a key that this one clashes with
}

func (f finding) otherAt(line string) string {
	if f.other == "" {
		return ""
	}
	return ", by " + f.other + line
}

type findings []finding

func (f *findings) addf(key, format string, args ...any) {
	*f = append(*f, finding{key: key, text: textfile.Redact(fmt.Sprintf(format, args...))})
}

func fieldKey(parent, name string) string {
	if parent == "" {
		return name
	}
	return parent + "." + name
}

func indexKey(list string, i int) string { return fmt.Sprintf("%s[%d]", list, i) }
func entryKey(table, name string) string { return fmt.Sprintf("%s[%q]", table, name) }

// parentKey shortens a key towards "". A cut that ends inside a quoted name
// gives no real key, which does no harm.
func parentKey(key string) string {
	return key[:max(0, strings.LastIndexAny(key, ".["))]
}

// A report knows where each key stands in a file, and collects what is wrong there.
type report struct {
	path     string
	lines    map[string]int    // of every key that the file sets
	written  map[string]string // our key → the file's, where it was translated
	failed   map[string]bool   // keys whose values could not be decoded
	problems findings
	warnings findings
}

func (r *report) tooManyProblems() bool { return len(r.problems) > maxProblems }

func (r *report) has(key string) bool { return r.lines[key] > 0 }

// locate returns a key as the file spells it, with the line of the key or of
// the closest value around it.
func (r *report) locate(key string) (string, int) {
	for outer := key; outer != ""; outer = parentKey(outer) {
		if theirs, ok := r.written[outer]; ok {
			key = theirs + key[len(outer):]
			break
		}
	}
	outer := key
	for outer != "" && !r.has(outer) {
		outer = parentKey(outer)
	}
	return key, max(1, r.lines[outer])
}

// addChecked adds the problems of a decoded Config, but not those that only follow
// from a value that could not be decoded.
func (r *report) addChecked(problems findings) {
	for _, p := range problems {
		key, _ := r.locate(p.key)
		for key != "" && !r.failed[key] {
			key = parentKey(key)
		}
		if key == "" {
			r.problems = append(r.problems, p)
		}
	}
}

// describe gives a line of text for each finding, in the order of the file.
func (r *report) describe(found findings) []string {
	for i, f := range found {
		key, line := r.locate(f.key)
		found[i].key, found[i].line = key, cmp.Or(f.line, line)
	}
	slices.SortStableFunc(found, func(a, b finding) int { return cmp.Compare(a.line, b.line) })
	var lines []string
	for _, f := range found {
		_, otherLine := r.locate(f.other)
		f.text += f.otherAt(fmt.Sprint(" on line ", otherLine))
		lines = append(lines, fmt.Sprintf("%s:%d: %s: %s", r.path, f.line, cmp.Or(f.key, "top level"), abridge(f.text)))
	}
	return lines
}

// abridge drops the middle of a text that quotes a huge value.
func abridge(text string) string {
	const kept = 400
	if len(text) <= 2*kept {
		return text
	}
	return strings.ToValidUTF8(text[:kept]+"..."+text[len(text)-kept:], "")
}

func (r *report) err() error {
	var errs []error
	for i, line := range r.describe(r.problems) {
		if i == maxProblems {
			errs = append(errs, fmt.Errorf("%s: these are only the first %d problems", r.path, maxProblems))
			break
		}
		errs = append(errs, errors.New(line))
	}
	return errors.Join(errs...)
}
