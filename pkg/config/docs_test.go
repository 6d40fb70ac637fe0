package config

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

const (
	referencePage = "../../docs/configuration.md"
	migratingPage = "../../docs/migrating.md"
	exampleFile   = "../../deploy/config.json"
)

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	testenv.Check(t, err)
	return string(text)
}

// documented returns key → default from the reference's tables with the given first heading.
func documented(t *testing.T, heading string) map[string]string {
	t.Helper()
	rows, current := map[string]string{}, ""
	for line := range strings.Lines(readFile(t, referencePage)) {
		switch cells := strings.Split(strings.TrimPrefix(line, "| "), " | "); {
		case !strings.HasPrefix(line, "| "):
		case !strings.HasPrefix(cells[0], "`"):
			current = cells[0]
		case current == heading:
			rows[strings.Trim(cells[0], "`")] = cells[1]
		}
	}
	return rows
}

// allKeys lists a type's keys, with each section replaced by its own.
func allKeys(t reflect.Type) []string {
	keys := keysOf(t)
	for _, f := range keyedFields(t) {
		if f.Type.Kind() == reflect.Struct && !isScalar(f.Type) {
			keys = slices.DeleteFunc(keys, func(key string) bool { return key == keyOf(f) })
			for _, key := range allKeys(f.Type) {
				keys = append(keys, fieldKey(keyOf(f), key))
			}
		}
	}
	return slices.Sorted(slices.Values(keys))
}

func TestTheReferenceHasEveryKeyWithItsDefault(t *testing.T) {
	literal := regexp.MustCompile("^`[^`]+`$")
	for heading, tc := range map[string]struct {
		of   reflect.Type
		file string // with a place for a setting
	}{
		"Key":       {reflect.TypeFor[Config](), `{%s}`},
		"Group key": {reflect.TypeFor[ForwardRule](), `{"forward_rules": [{"match": "a", "servers": ["192.0.2.1"], %s}]}`},
		"Zone key":  {reflect.TypeFor[Zone](), `{"zones": {"a": {%s}}}`},
	} {
		rows := documented(t, heading)
		if got, want := slices.Sorted(maps.Keys(rows)), allKeys(tc.of); !slices.Equal(got, want) {
			t.Errorf("the tables headed %q have\n%v\nwant\n%v", heading, got, want)
		}
		for key, value := range rows {
			if !literal.MatchString(value) {
				continue
			}
			t.Run(key, func(t *testing.T) {
				set, unset := fmt.Sprintf("%q: %s", key, strings.Trim(value, "`")), ""
				if section, inner, ok := strings.Cut(key, "."); ok {
					set, unset = fmt.Sprintf("%q: {%q: %s}", section, inner, strings.Trim(value, "`")), fmt.Sprintf("%q: {}", section)
				}
				sameSettings(t, mustParse(t, fmt.Sprintf(tc.file, set)), mustParse(t, fmt.Sprintf(tc.file, unset)))
			})
		}
	}
}

// submatches returns the pattern's first group from each place where it matches.
func submatches(t *testing.T, pattern, path string) []string {
	t.Helper()
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(readFile(t, path), -1) {
		found = append(found, match[1])
	}
	if len(found) == 0 {
		t.Fatalf("nothing in %s matches %s", path, pattern)
	}
	return found
}

func TestTheExamplesInTheDocsLoad(t *testing.T) {
	for _, page := range []string{referencePage, migratingPage} {
		for _, example := range submatches(t, "(?s)```jsonc\n(.*?)```", page) {
			if warnings := mustParse(t, example).Warnings; len(warnings) > 0 {
				t.Errorf("%s\n%q", example, warnings)
			}
		}
	}
}

func TestEachRestoringSettingChangesADefault(t *testing.T) {
	for _, setting := range submatches(t, "\\| `(\"[^`]+)`", migratingPage) {
		if reflect.DeepEqual(mustParse(t, "{"+setting+"}"), Default()) {
			t.Errorf("%s is the default", setting)
		}
	}
}

func TestTheExampleFile(t *testing.T) {
	c, err := Load(exampleFile)
	testenv.Check(t, err)
	sameSettings(t, c, Default())

	all := mustParse(t, strings.ReplaceAll(readFile(t, exampleFile), `// "`, `"`))
	if len(all.ForwardZones) == 0 || len(all.Warnings) > 0 {
		t.Errorf("with its settings uncommented: forward zones %v, warnings %q", all.ForwardZones, all.Warnings)
	}
	checkRoundTrip(t, all)
}
