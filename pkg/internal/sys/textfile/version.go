package textfile

import (
	"io/fs"
	"syscall"
)

// A Version changes whenever a file is written or replaced. It is zero for one that is out of reach.
type Version struct {
	device, inode uint64
	size          int64
	changed       syscall.Timespec
}

// VersionOf takes the results of a Stat.
func VersionOf(info fs.FileInfo, err error) Version {
	if err != nil {
		return Version{}
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return Version{size: info.Size(), changed: syscall.NsecToTimespec(info.ModTime().UnixNano())}
	}
	return Version{stat.Dev, stat.Ino, stat.Size, stat.Ctim}
}
