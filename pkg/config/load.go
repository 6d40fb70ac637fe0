package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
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
// ${env:NAME} in a string stands for that environment variable.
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
	d.warnOfUnusedViews(c)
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
