package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// stdio, in place of a file's name, stands for standard input or output.
const stdio = "-"

// readFile hands use the content of a file.
func (a *app) readFile(path string, use func(io.Reader) error) error {
	if path == stdio {
		return use(a.stdin)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	} else if info.IsDir() {
		return fmt.Errorf("%s is a folder, not a file", path)
	}
	progress, done := a.progress("reading " + filepath.Base(path))
	defer done()
	return use(io.TeeReader(file, progress))
}

// writeFile gives a file all that write writes, or leaves it as it was.
func (a *app) writeFile(ctx context.Context, path string, mode fs.FileMode, write func(context.Context, io.Writer) error) error {
	if path == stdio {
		return write(ctx, a.stdout)
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	old, err := os.Stat(path)
	if err == nil && !old.Mode().IsRegular() { // a device or a pipe must not be replaced
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(write(ctx, file), file.Close())
	} else if err == nil {
		mode = old.Mode().Perm()
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM) // to remove the temporary file
	defer stop()
	progress, done := a.progress("writing " + filepath.Base(path))
	defer done()
	return safefile.WriteFile(path, mode, func(w io.Writer) error { return write(ctx, io.MultiWriter(w, progress)) })
}

// progress shows, on a terminal only, a spinner and the bytes written to w,
// until done. It spins on while the daemon works on what it was sent.
func (a *app) progress(what string) (w io.Writer, done func()) {
	if !isTerminal(a.stderr) {
		return io.Discard, func() {}
	}
	bar := progressbar.NewOptions64(-1,
		progressbar.OptionSetWriter(a.stderr), progressbar.OptionSetDescription(what),
		progressbar.OptionShowBytes(true), progressbar.OptionShowCount(), progressbar.OptionClearOnFinish(),
		progressbar.OptionThrottle(100*time.Millisecond))
	return bar, func() { _ = bar.Finish() }
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
