package testenv

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A Disk is a small file system under a daemon's state folder. It exists only
// on the edge host: look at its files through [Host.Do].
type Disk struct {
	host     *Host
	stateDir string
	filler   string // beside the state folder, where the daemon does not see it
}

// MountDisk puts StateDir on a new, empty disk. Call it before the first start.
func (d *Daemon) MountDisk(size int) (*Disk, error) {
	root := filepath.Join(d.Dir, "disk")
	state := filepath.Join(root, "state")
	err := d.edge.Do(func() error {
		return inOrder(
			func() error { return errors.Join(os.Mkdir(root, 0o755), os.Mkdir(d.StateDir, 0o750)) },
			func() error { return unix.Mount("disk", root, "tmpfs", 0, fmt.Sprint("size=", size)) },
			func() error { return os.Mkdir(state, 0o750) },
			func() error { return unix.Mount(state, d.StateDir, "", unix.MS_BIND, "") },
		)
	})
	return &Disk{d.edge, d.StateDir, filepath.Join(root, "filler")}, d.edge.wrap("mount a disk", err)
}

// Fill takes all the room that is left. As on most disks, what a file already
// has can still be overwritten, and what the daemon frees it can use again.
func (k *Disk) Fill() error {
	return k.do("fill the disk", func() error {
		file, err := os.OpenFile(k.filler, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return err
		}
		defer file.Close()
		for block := make([]byte, 1<<16); err == nil; {
			_, err = file.Write(block)
		}
		if errors.Is(err, unix.ENOSPC) {
			return nil
		}
		return err
	})
}

// Free undoes [Disk.Fill].
func (k *Disk) Free() error {
	return k.do("free the disk", func() error { return os.Remove(k.filler) })
}

// MakeReadOnly remounts the state folder. Linux refuses that while a daemon has
// files open, so then the folder and its files become immutable instead. That
// stops all but writes to open files; for those see [Process.LimitFileSize].
func (k *Disk) MakeReadOnly() error {
	return k.do("make the disk read-only", func() error {
		if err := k.remount(unix.MS_RDONLY); !errors.Is(err, unix.EBUSY) {
			return err
		}
		const immutable = 0x10 // FS_IMMUTABLE_FL
		return k.setAttributes(immutable)
	})
}

// MakeWritable undoes [Disk.MakeReadOnly].
func (k *Disk) MakeWritable() error {
	return k.do("make the disk writable", func() error { return errors.Join(k.remount(0), k.setAttributes(0)) })
}

func (k *Disk) remount(flags uintptr) error {
	return unix.Mount("", k.stateDir, "", unix.MS_BIND|unix.MS_REMOUNT|flags, "")
}

// setAttributes is chattr -R. The folder comes first, which keeps its names still.
func (k *Disk) setAttributes(flags int) error {
	return filepath.WalkDir(k.stateDir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		return unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, flags)
	})
}

func (k *Disk) do(what string, f func() error) error { return k.host.wrap(what, k.host.Do(f)) }

// StateFiles returns the names in the state folder, sorted, on a [Disk] or not.
func (d *Daemon) StateFiles() (names []string, err error) {
	entries, err := On(d.edge, func() ([]os.DirEntry, error) { return os.ReadDir(d.StateDir) })
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names, err
}

// A Damage returns what becomes of a file's contents, which it may change.
type Damage func(contents []byte) []byte

// Truncate keeps a share of a file, from 0 to 1.
func Truncate(share float64) Damage {
	return func(contents []byte) []byte { return contents[:int(share*float64(len(contents)))] }
}

// FlipBits flips one bit in each of count bytes that seed chooses. It passes
// over zeros, since most of a small database is unused.
func FlipBits(count int, seed uint64) Damage {
	return func(contents []byte) []byte {
		random, left := rand.New(rand.NewPCG(seed, 0)), count
		for _, at := range random.Perm(len(contents)) {
			if contents[at] != 0 && left > 0 {
				contents[at] ^= 1 << random.IntN(8)
				left--
			}
		}
		return contents
	}
}

// Damage rewrites a file in place, as the host sees it.
func (h *Host) Damage(path string, damage Damage) error {
	return h.wrap("damage "+path, h.Do(func() error {
		contents, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		return os.WriteFile(path, damage(contents), 0)
	}))
}
