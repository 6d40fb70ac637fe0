package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/tailscale/hujson"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// Find returns the path of the configuration file: flag if it is not empty,
// else $SHORTSTOP_CONFIG, $RECALL_CONFIG_FILE, /etc/shortstop/config.json or
// /etc/recall/config.json. With none of them it returns "". A file that the flag
// or a variable names must exist.
func Find(flag string) (path string, err error) {
	return find(flag, "/etc/shortstop/config.json", "/etc/recall/config.json")
}

func find(flag string, systemPaths ...string) (string, error) {
	for _, named := range []struct{ by, path string }{
		{"--config", flag},
		{"$SHORTSTOP_CONFIG", os.Getenv("SHORTSTOP_CONFIG")},
		{"$RECALL_CONFIG_FILE", os.Getenv("RECALL_CONFIG_FILE")},
	} {
		if named.path == "" {
			continue
		}
		if _, err := os.Stat(named.path); err != nil {
			return "", fmt.Errorf("find the configuration that %s names: %w", named.by, err)
		}
		return named.path, nil
	}
	for _, path := range systemPaths {
		// A dangling link is found too: to pass it over would run the defaults unnoticed.
		if _, err := os.Lstat(path); err == nil {
			return path, nil
		} else if !errors.Is(err, fs.ErrNotExist) {
			return "", fmt.Errorf("find the configuration: %w", err)
		}
	}
	return "", nil
}

// Load reads the file at path as Parse does. An empty path gives the defaults.
func Load(path string) (*Config, error) {
	if path == "" {
		return Default(), nil
	}
	text, err := textfile.Read(path, textfile.Medium)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return Parse(text, path)
}

// Parse reads JSON, which may have comments and trailing commas. The path names
// the text in errors, and relative paths start at its folder. No file is opened.
//
// The error has a line of the form "path:line: key: problem" for each problem.
func Parse(data []byte, path string) (*Config, error) {
	dir, err := filepath.Abs(filepath.Dir(path))
	if err != nil {
		return nil, fmt.Errorf("find the folder of %s: %w", path, err)
	}
	path = cmp.Or(path, "configuration")
	if err := textfile.Medium.Check(int64(len(data))); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// Comments may be in any code page; the decoder refuses U+FFFD in a value.
	// The newline ends a comment on the last line.
	text = append(bytes.ToValidUTF8(text, []byte(string(utf8.RuneError))), '\n')
	if at, err := checkShape(text); err != nil {
		return nil, fmt.Errorf("%s:%d: %w", path, 1+bytes.Count(text[:at], []byte("\n")), err)
	}
	root, err := hujson.Parse(text)
	if err != nil {
		return nil, syntaxError(path, text, err)
	}

	c, d := Default(), newDecoder(path, dir, text)
	d.decode(&root, "", reflect.ValueOf(c).Elem(), "")
	if d.tooManyProblems() {
		return nil, d.err()
	}
	d.translate(c)
	d.deriveDefaults(c)
	d.addChecked(c.check())
	if err := d.err(); err != nil {
		return nil, err
	}
	d.warnOfUnusedSettings(c)
	c.warnOfUnusedAnchors(&d.warnings)
	c.Warnings = d.describe(d.warnings)
	return c, nil
}

var syntaxPosition = regexp.MustCompile(`^hujson: line (\d+), column (\d+): (.*)`)

func syntaxError(path string, text []byte, err error) error {
	if hujson.Extra(text).IsValid() {
		// More likely a write cut short than a wish for the defaults.
		return fmt.Errorf("%s:1: the file is empty; write {} to run with the defaults", path)
	}
	parts := syntaxPosition.FindStringSubmatch(err.Error())
	if parts == nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if strings.Contains(parts[3], "'#'") {
		parts[3] += "; comments start with //"
	}
	if strings.ContainsAny(parts[3], "“”„") {
		parts[3] += `; write " in place of a curly quote`
	}
	return fmt.Errorf("%s:%s: bad JSON at column %s: %.300s", path, parts[1], parts[2], parts[3])
}

const (
	// maxDepth protects the parser's recursion, whose overflow would end the
	// daemon on a reload.
	maxDepth = 100
	// maxValues bounds the parser's tree, which is a hundred times the size of "0,".
	maxValues = 500_000
	maxKeyLen = 2 << 10
	// maxShortList bounds lists whose entries are opened, or compared with each other.
	maxShortList = 1000
	// maxProblems keeps a file of the wrong kind from filling the screen.
	maxProblems = 100
)

// checkShape applies the limits that must hold before the parser sees the text,
// and returns where one is passed. It leaves what is malformed to the parser.
func checkShape(text []byte) (at int, err error) {
	var depth, values, stringLen int
	for ; at < len(text); at++ {
		switch rest := text[at:]; {
		case rest[0] == '"':
			stringLen = quotedLen(rest)
			at += stringLen - 1
		case bytes.HasPrefix(rest, []byte("//")):
			at += lenThrough(rest[1:], "\n")
		case bytes.HasPrefix(rest, []byte("/*")):
			at += 1 + lenThrough(rest[2:], "*/")
		case rest[0] == '[', rest[0] == '{':
			depth, values = depth+1, values+1
		case rest[0] == ']', rest[0] == '}':
			depth--
		case rest[0] == ',':
			values++
		case rest[0] == ':' && stringLen > maxKeyLen:
			return at, fmt.Errorf("a key is longer than %d bytes", maxKeyLen)
		}
		if depth > maxDepth {
			return at, fmt.Errorf("bad JSON: more than %d brackets are open", maxDepth)
		} else if values > maxValues {
			return at, fmt.Errorf("more than %d values; keep long lists in zone files, hosts files or block lists", maxValues)
		}
	}
	return 0, nil
}

// quotedLen measures the string that starts text.
func quotedLen(text []byte) int {
	for at := 1; at < len(text); at++ {
		switch text[at] {
		case '\\':
			at++
		case '"':
			return at + 1
		}
	}
	return len(text)
}

// lenThrough measures text up to and including end, or all of it.
func lenThrough(text []byte, end string) int {
	_, after, _ := bytes.Cut(text, []byte(end))
	return len(text) - len(after)
}

func isShortList(key string, element reflect.Type, as string) bool {
	return as == "path" || as == "source" || slices.Contains([]string{"search", "trust_anchors", "xdp.interfaces"}, key) ||
		slices.Contains([]reflect.Type{reflect.TypeFor[Server](), reflect.TypeFor[netip.Addr](), reflect.TypeFor[netip.AddrPort]()}, element)
}
