package testenv_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/shortstop-dns/shortstop/testenv"
)

func TestDiskFailsAndRecoversOnTheEdgeAlone(t *testing.T) {
	env := newBare(t)
	d, err := env.NewDaemon()
	testenv.Check(t, err)
	disk, err := d.MountDisk(1 << 20)
	testenv.Check(t, err)
	for _, step := range []struct {
		file   string
		change func() error
		want   error
	}{
		{"full", disk.Fill, syscall.ENOSPC},
		{"freed", disk.Free, nil},
		{"read-only", disk.MakeReadOnly, syscall.EROFS},
		{"writable", disk.MakeWritable, nil},
		{"in use", d.Start, nil},
		{"read-only in use", disk.MakeReadOnly, syscall.EPERM},
		{"writable in use", disk.MakeWritable, nil},
	} {
		testenv.Check(t, step.change())
		err := env.Edge.Do(func() error { return os.WriteFile(filepath.Join(d.StateDir, step.file), []byte("text"), 0o600) })
		if !errors.Is(err, step.want) {
			t.Errorf("%s: got %v, want %v", step.file, err, step.want)
		}
	}
	if outside, err := os.ReadDir(d.StateDir); len(outside) > 0 || err != nil {
		t.Errorf("the machine sees %v, %v", outside, err)
	}
}
