package textfile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"syscall"
	"time"
)

// A Limit is the most bytes that a file may have.
type Limit int64

// The limits of files that are read whole.
const (
	Small  Limit = 1 << 20   // a script, a key, resolv.conf
	Medium Limit = 16 << 20  // the config, a bundle of certificates
	Large  Limit = 256 << 20 // a zone, a hosts file
)

// Check refuses a size above the limit.
func (l Limit) Check(size int64) error {
	if size > int64(l) {
		return fmt.Errorf("the file is larger than the limit of %d MiB", l>>20)
	}
	return nil
}

// pipeTimeout keeps a stalled writer from holding up a start or a reload.
const pipeTimeout = 5 * time.Second

// Read returns the decoded text of a file or a pipe. Its errors name the file.
func Read(path string, limit Limit) ([]byte, error) {
	// Without O_NONBLOCK, opening a pipe waits until a writer comes.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := readAll(file, limit)
	if err == nil {
		text, err = Decode(text)
	}
	if _, named := errors.AsType[*fs.PathError](err); err != nil && !named {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return text, err
}

func readAll(file *os.File, limit Limit) ([]byte, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	switch {
	case info.IsDir():
		return nil, errors.New("it is a folder, not a file")
	case info.Mode()&fs.ModeDevice != 0 && !isNull(info):
		return nil, errors.New("it is a device, not a file")
	}
	if err := limit.Check(info.Size()); err != nil {
		return nil, err
	}
	_ = file.SetReadDeadline(time.Now().Add(pipeTimeout)) // a plain file takes none, and needs none
	raw, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fmt.Errorf("it is a pipe whose writer has not finished within %v", pipeTimeout)
	case err != nil:
		return nil, err
	case len(raw) == 0 && info.Mode()&fs.ModeNamedPipe != 0:
		return nil, errors.New("it is a pipe that nothing writes to")
	}
	return raw, limit.Check(int64(len(raw)))
}

// isNull lets /dev/null stand for an empty file.
func isNull(info fs.FileInfo) bool {
	null, err := os.Stat(os.DevNull)
	return err == nil && os.SameFile(info, null)
}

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
