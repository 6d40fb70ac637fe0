package leases

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

const maxFileSize textfile.Limit = 64 << 20

// A File is a server's leases as they were last read. It is not safe for concurrent use.
type File struct {
	// While Kea cleans up, older rows are in FILE.2 and FILE.1, and then in FILE.completed.
	older  [3]textfile.Watched
	latest textfile.Watched
	leases []Lease
	loaded bool
}

// NewFile reads nothing yet.
func NewFile(path string) *File {
	return &File{older: [...]textfile.Watched{{Path: path + ".2"}, {Path: path + ".1"}, {Path: path + ".completed"}}, latest: textfile.Watched{Path: path}}
}

// Leases returns those that have a host name, expired ones too. They must not be changed.
func (f *File) Leases() []Lease { return f.leases }

// Outdated asks a test, such as Changed or Due, whether there is anything new to Read.
func (f *File) Outdated(test func(*textfile.Watched) bool) bool {
	outdated := test(&f.latest) || !f.loaded
	for i := range f.older {
		outdated = test(&f.older[i]) || outdated
	}
	return outdated
}

// Read returns what it had to skip. A file that is missing or half written
// takes away no lease that it does not mention.
func (f *File) Read() (problems []string) {
	var list listing
	text, err := f.latest.Read(maxFileSize)
	whole := f.readOlder(&list, len(text) == 0 || keaHeader.Match(text))
	if err != nil {
		list.skip(0, err)
	}
	list.parse(string(text))
	if err != nil || !whole || list.cutShort || f.latest.Torn() || len(list.leases) == 0 && list.problems != nil {
		// The earlier ones go first, as they would in the whole file.
		list.leases = append(slices.DeleteFunc(slices.Clone(f.leases), func(l Lease) bool {
			_, mentioned := list.at[l.Addr]
			return mentioned
		}), list.leases...)
		list.leases = list.leases[max(len(list.leases)-maxLeases, 0):]
	}
	f.leases, f.loaded = slices.DeleteFunc(list.leases, func(l Lease) bool { return l.Host == "" }), true
	return list.problems
}

func (f *File) readOlder(list *listing, mayBeKea bool) (whole bool) {
	whole = true
	for i := range f.older {
		if !mayBeKea { // then they are somebody's backups
			f.older[i].Stat()
		} else if text, err := f.older[i].Read(maxFileSize); err != nil && !errors.Is(err, fs.ErrNotExist) {
			list.skip(0, err)
			whole = false
		} else if keaHeader.Match(text) {
			if i == len(f.older)-1 { // it stands for the other two
				*list = listing{}
			}
			list.parse(string(text))
		}
	}
	list.cutShort = false // nobody writes to these any more
	return whole && !slices.ContainsFunc(f.older[:], func(w textfile.Watched) bool { return w.Torn() })
}
