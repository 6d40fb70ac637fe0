package block

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
)

// A Source is where a list or zone comes from.
type Source struct {
	Name string // for people: without a password
	Path string // one of the two is set
	URL  string
}

// tag is what clients learn of a source. It is short, to keep answers small,
// and leaves out a URL's path, which may hold a key.
func (s Source) tag() string {
	const maxLen = 32
	tag := filepath.Base(s.Path)
	if u, err := url.Parse(s.URL); err == nil && s.URL != "" {
		tag = u.Hostname()
	}
	return tag[:min(len(tag), maxLen)]
}

// A sourceState is a source and its latest version.
type sourceState struct {
	Source
	isZone  bool
	due     time.Time // of the first refresh; zero for at once
	current atomic.Pointer[version]
}

// A version is the rules of a source, and how they came. It never changes.
type version struct {
	*rules
	source    Source
	etag      string
	refreshed time.Time
	failure   string
}

const (
	// maxSize is room for some thirty million names.
	maxSize = 1 << 30

	firstRetry = time.Second
	lastRetry  = 15 * time.Minute
)

var errTooLarge = fmt.Errorf("it is larger than %d MiB", maxSize>>20)

// open gives f its first version. Only a file can fail.
func (b *Blocker) open(f, previous *sourceState) error {
	var known *rules
	if previous != nil {
		old := previous.current.Load()
		if known = old.rules; f.URL != "" {
			if f.current.Store(old); old.failure == "" {
				f.due = old.refreshed.Add(b.refreshOf(f))
			}
			return nil
		}
	}
	read, modified, err := b.readFile(context.Background(), f, known)
	first := &version{rules: read, source: f.Source, refreshed: time.Now()}
	switch {
	case err != nil && f.URL == "":
		return err
	case err != nil:
		if !errors.Is(err, fs.ErrNotExist) {
			b.opts.Logger.Warn("the copy of a block list can't be used", "list", f.Name, "cause", err)
		}
		first.rules, _ = readRules(strings.NewReader(""), f.isZone) // nothing to fail on
		first.refreshed = time.Time{}
	default:
		if f.URL != "" && modified.Before(first.refreshed) {
			first.refreshed = modified
		}
		if f.due = first.refreshed.Add(b.refreshOf(f)); read != known {
			b.logLoaded(first)
		}
	}
	f.current.Store(first)
	return nil
}

// readFile reads f's file or, for a URL, its copy. It returns known, which may be nil,
// if the file has not been touched since that was read from it.
func (b *Blocker) readFile(ctx context.Context, f *sourceState, known *rules) (_ *rules, modified time.Time, err error) {
	open, name := os.OpenFile, f.Path
	if f.URL != "" {
		open, name = b.copies.open, f.copyName()
	}
	file, err := open(name, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe must not hold us up
	if err != nil {
		if inner, ok := errors.AsType[*fs.PathError](err); ok {
			err = inner.Err // the caller names the file
		}
		return nil, modified, err
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return nil, modified, err
	case !info.Mode().IsRegular():
		return nil, modified, errors.New("it is not a regular file")
	case info.Size() > maxSize:
		return nil, modified, errTooLarge
	}
	stamp := stampOf(info)
	if known != nil && known.file == stamp && stamp != (fileStamp{}) {
		return known, info.ModTime(), nil
	}
	defer context.AfterFunc(ctx, func() { file.Close() })()
	read, err := readRules(&limitedReader{file, maxSize}, f.isZone)
	if err == nil {
		read.file = stamp
	}
	return read, info.ModTime(), err
}

// A fileStamp changes with any write to a file, whatever its mtime is set to.
type fileStamp struct {
	device, inode uint64
	size, ctime   int64
}

// stampOf is zero for a file so young that a further write could get the same time.
func stampOf(info fs.FileInfo) fileStamp {
	const coarsestClock = 2 * time.Second
	stat := info.Sys().(*syscall.Stat_t)
	if time.Since(time.Unix(stat.Ctim.Unix())) < coarsestClock {
		return fileStamp{}
	}
	return fileStamp{stat.Dev, stat.Ino, stat.Size, stat.Ctim.Nano()}
}

// A limitedReader fails at its limit, where io.LimitedReader would feign the end.
type limitedReader struct {
	io.Reader
	left int64
}

func (r *limitedReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	if r.left -= int64(n); r.left < 0 {
		return 0, errTooLarge
	}
	return n, err
}

func (b *Blocker) logLoaded(v *version) {
	log := b.opts.Logger.With("list", v.source.Name)
	log.Info("block list loaded", "names", v.size(), "rejected", v.rejected)
	for _, problem := range v.problems {
		log.Warn("skipped a line of a block list", "line", problem.Line, "cause", problem.Reason)
	}
}

func (b *Blocker) refreshOf(f *sourceState) time.Duration {
	if own, ok := b.opts.RefreshOf[f.Source]; ok {
		return own
	}
	return b.opts.Refresh
}

// refreshLoop refreshes f until ctx ends. After a failure it tries again sooner.
func (b *Blocker) refreshLoop(ctx context.Context, f *sourceState) {
	every := b.refreshOf(f)
	if every == 0 && f.URL == "" {
		return
	}
	for wait, retry := time.Until(f.due), firstRetry; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		switch ok := b.refresh(ctx, f); {
		case ok && every == 0:
			return
		case ok:
			wait, retry = every, firstRetry
		default:
			if wait, retry = retry, min(2*retry, lastRetry); every > 0 {
				wait = min(wait, every)
			}
		}
	}
}

func (b *Blocker) refresh(ctx context.Context, f *sourceState) (ok bool) {
	defer b.opts.Panics.Catch(nil)
	old := f.current.Load()
	next := *old
	var err error
	if f.URL != "" {
		next.rules, next.etag, err = b.download(ctx, f, old)
	} else {
		next.rules, _, err = b.readFile(ctx, f, old.rules)
	}
	if err != nil {
		if next = *old; ctx.Err() == nil {
			next.failure = err.Error()
			f.current.Store(&next)
			b.opts.Logger.Warn("a block list was not refreshed, and stays as it is", "list", f.Name, "names", old.size(), "cause", err)
		}
		return false
	}
	next.refreshed, next.failure = time.Now(), ""
	b.replacing.Lock()
	defer b.replacing.Unlock()
	before, changed := b.Snapshot(), next.digest != old.digest
	if f.current.Store(&next); changed {
		b.opts.OnChange(before)
	}
	if changed || next.rejected != old.rejected {
		b.logLoaded(&next)
	}
	return true
}
