package textfile

import "regexp"

var (
	urlScheme   = regexp.MustCompile(`^[a-zA-Z][a-zA-Z0-9+.-]*://`)
	urlUser     = regexp.MustCompile(`(://[^:/@]*:).*@|(://)[^:/]+@`)
	urlPassword = regexp.MustCompile(`([?&]password=)[^&"]*`)
)

// IsURL tells a URL from a path.
func IsURL(source string) bool { return urlScheme.MatchString(source) }

// Redact hides the password of a URL in text. A user with no password is hidden
// too, since some clients take it for one.
func Redact(text string) string {
	return urlPassword.ReplaceAllString(urlUser.ReplaceAllString(text, "${1}${2}xxxxx@"), "${1}xxxxx")
}
