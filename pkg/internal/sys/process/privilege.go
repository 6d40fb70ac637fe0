// Package process deals with the daemon as a process: its version, its user and
// root, its supervisor, and the host's clocks.
package process

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/safefile"
)

// unchanged stands for an ID that stays as it is, as in chown(2).
const unchanged = -1

// A Target is what the process is to become.
type Target struct {
	uid, gid int
	root     string
}

// FindTarget looks up the settings user, group and chroot. It returns nil if all are empty.
func FindTarget(userName, groupName, root string) (_ *Target, err error) {
	if userName == "" && groupName == "" && root == "" {
		return nil, nil
	}
	t := &Target{unchanged, unchanged, root}
	if userName != "" {
		if t.uid, t.gid, err = findUser(userName); err != nil {
			return nil, fmt.Errorf("user: %w (create it with `useradd --system %s`, or give its number)", err, userName)
		}
	}
	if groupName != "" {
		if t.gid, err = findGroup(groupName); err != nil {
			return nil, fmt.Errorf("group: %w (create it with `groupadd --system %s`, or give its number)", err, groupName)
		}
	}
	if info, err := os.Stat(root); root != "" && (err != nil || !info.IsDir()) {
		return nil, fmt.Errorf("chroot: %s is no folder (create it)", root)
	}
	return t, nil
}

// findUser gives a number that has no account the group of the same number.
func findUser(name string) (uid, gid int, err error) {
	account, err := user.Lookup(name)
	if id, ok := parseID(name); ok {
		if account, err = user.LookupId(name); err != nil {
			return id, id, nil //nolint:nilerr // a number needs no account
		}
	}
	if err != nil {
		return 0, 0, err
	}
	uid, uidErr := strconv.Atoi(account.Uid)
	gid, gidErr := strconv.Atoi(account.Gid)
	return uid, gid, errors.Join(uidErr, gidErr)
}

func findGroup(name string) (int, error) {
	if id, ok := parseID(name); ok {
		return id, nil
	}
	group, err := user.LookupGroup(name)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(group.Gid)
}

func parseID(text string) (int, bool) {
	id, err := strconv.ParseUint(text, 10, 31)
	return int(id), err == nil
}

// Give hands a file, socket or folder to the target, if it is there. It passes
// over links of both kinds, which the target may have laid to get at others'
// files, and over folders such as /tmp that are everybody's.
func (t *Target) Give(path string) error { return give(path, t.uid, t.gid) }

// Share is Give for the group alone.
func (t *Target) Share(path string) error { return give(path, unchanged, t.gid) }

func give(path string, uid, gid int) error {
	folder, err := safefile.Resolve(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("hand over %s: %w", path, err)
	}
	how := unix.OpenHow{Flags: unix.O_PATH | unix.O_NOFOLLOW | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS}
	fd, err := unix.Openat2(unix.AT_FDCWD, filepath.Join(folder, filepath.Base(path)), &how)
	if errors.Is(err, unix.ENOSYS) { // before Linux 5.6, or under a filter of system calls
		fd, err = unix.Open(filepath.Join(folder, filepath.Base(path)), int(how.Flags), 0)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("hand over %s: %w", path, err)
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if err = unix.Fstat(fd, &stat); err == nil {
		const everybodys = unix.S_ISVTX | unix.S_IWOTH
		kind := stat.Mode & unix.S_IFMT
		if kind == unix.S_IFLNK || kind != unix.S_IFDIR && stat.Nlink > 1 || stat.Mode&everybodys == everybodys {
			return nil
		}
		err = unix.Fchownat(fd, "", uid, gid, unix.AT_EMPTY_PATH)
	}
	if err != nil {
		return fmt.Errorf("hand over %s: %w (%s)", path, err, startAsRoot)
	}
	return nil
}

const startAsRoot = "start as root, or leave user, group and chroot unset"

// KeepPaths lets the files inside the new root keep their paths: for /srv/jail,
// it makes /srv/jail/srv/jail a link to /.
func (t *Target) KeepPaths() error {
	if t.root == "" || t.root == "/" {
		return nil
	}
	jail, err := os.OpenRoot(t.root)
	if err != nil {
		return err
	}
	defer jail.Close()
	link := filepath.Join(".", t.root)
	if target, _ := jail.Readlink(link); target == "/" {
		return nil
	}
	defer syscall.Umask(syscall.Umask(0o022)) // the user must get through
	if err := jail.MkdirAll(filepath.Dir(link), 0o755); err != nil {
		return err
	}
	return jail.Symlink("/", link)
}

// Enter can't be undone. After an error the process is half changed, and must end.
// It calls package syscall, since package unix changes one thread only.
func (t *Target) Enter() error {
	newUser := t.uid != unchanged && t.uid != os.Geteuid()
	newGroup := t.gid != unchanged && t.gid != os.Getegid()
	for _, step := range []struct {
		what   string
		needed bool
		take   func() error
	}{
		{"enter the chroot " + t.root, t.root != "", func() error { return syscall.Chroot(t.root) }},
		{"change to the new root", t.root != "", func() error { return syscall.Chdir("/") }},
		{"leave the other groups", newUser || newGroup, func() error { return syscall.Setgroups(nil) }},
		{fmt.Sprint("become group ", t.gid), newGroup, func() error { return syscall.Setresgid(t.gid, t.gid, t.gid) }},
		{fmt.Sprint("become user ", t.uid), newUser, func() error { return syscall.Setresuid(t.uid, t.uid, t.uid) }},
		{"give up all capabilities", t.uid > 0, dropCapabilities},
	} {
		if !step.needed {
			continue
		}
		if err := step.take(); err != nil {
			return fmt.Errorf("%s: %w (%s)", step.what, err, startAsRoot)
		}
	}
	return nil
}

// dropCapabilities clears the capabilities that a change of user leaves, such as ambient
// ones, and bars new ones. A program that is linked with cgo can't, and has only
// lost those that it held as root.
func dropCapabilities() error {
	header, none := &unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, new([2]unix.CapUserData)
	_, _, errno := syscall.AllThreadsSyscall(unix.SYS_CAPSET, uintptr(unsafe.Pointer(header)), uintptr(unsafe.Pointer(none)), 0)
	if errno == 0 {
		_, _, errno = syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0, 0)
	}
	if errno != 0 && errno != syscall.ENOTSUP {
		return errno
	}
	return nil
}
