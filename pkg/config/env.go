package config

import (
	"fmt"
	"os"
	"regexp"
	"strings"
)

const envOpening = "${env:"

// envReference matches the escaped opening too, and a reference that is cut short.
var envReference = regexp.MustCompile(`\$\$\{env:|\$\{env:(\w+\})?`)

// expandEnv replaces each ${env:NAME}. What a variable holds is not expanded again.
func expandEnv(text string) (expanded string, err error) {
	if !strings.Contains(text, envOpening) {
		return text, nil
	}
	expanded = envReference.ReplaceAllStringFunc(text, func(reference string) string {
		if reference == "$"+envOpening {
			return envOpening
		}
		name := strings.TrimSuffix(strings.TrimPrefix(reference, envOpening), "}")
		value, set := os.LookupEnv(name)
		switch {
		case err != nil:
		case name == "":
			err = fmt.Errorf("write a variable as %sNAME}, with letters, digits and _, or $%[1]s for the text itself", envOpening)
		case !set:
			err = fmt.Errorf("the environment variable %s is not set", name)
		}
		return value
	})
	return expanded, err
}

// escapeEnv returns the text that expandEnv turns into the given one.
func escapeEnv(text string) string { return strings.ReplaceAll(text, envOpening, "$"+envOpening) }
