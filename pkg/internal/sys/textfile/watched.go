package textfile

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"time"
)

// emptyWait is how long a file must stay empty to be believed: many programs write one anew by emptying it first.
const emptyWait = time.Second

// A Watched is a file that another program may write at any time.
type Watched struct {
	Path string

	read    Version
	waiting bool
}

// Stat notes the file's version. It must come before a read, so that no later change goes unseen.
func (w *Watched) Stat() { w.read, w.waiting = VersionOf(os.Stat(w.Path)), false }

// Changed reports whether the file differs from the version noted. It leaves out
// one that has just been emptied.
func (w *Watched) Changed() bool {
	info, err := os.Stat(w.Path)
	return VersionOf(info, err) != w.read && (err != nil || info.Size() > 0 || time.Since(info.ModTime()).Abs() >= emptyWait)
}

// Due is Changed for one who polls. It waits for the next poll, so that the writer can finish.
func (w *Watched) Due() bool {
	changed := w.Changed()
	due := changed && w.waiting
	w.waiting = changed
	return due
}

// Read notes the version and returns the text. It refuses a pipe, which could block for ever.
// Zero bytes, as a crash leaves them, stay for the parser to skip with their line.
func (w *Watched) Read(limit Limit) ([]byte, error) {
	w.Stat()
	if info, err := os.Stat(w.Path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", w.Path)
	}
	file, err := os.Open(w.Path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if err = cmp.Or(err, limit.Check(int64(len(text)))); err != nil {
		return nil, fmt.Errorf("%s: %w", w.Path, err)
	}
	if decoded, err := Decode(text); err == nil {
		text = decoded
	}
	return text, nil
}

// Torn reports whether the file was written since the last Read began.
func (w *Watched) Torn() bool { return VersionOf(os.Stat(w.Path)) != w.read }
