package bind

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// A portOwner is what /proc shows of the socket that has the port we want.
type portOwner struct {
	addr netip.AddrPort
	pid  int // 0 if the process is hidden from us
	name string
}

func findPortOwner(transport wire.Transport, wanted netip.AddrPort) portOwner {
	const (
		localColumn, stateColumn, inodeColumn = 1, 3, 9
		listening                             = "0A"
	)
	for _, family := range []string{"", "6"} {
		table, _ := os.ReadFile("/proc/thread-self/net/" + transport.String() + family) // unreadable is as good as empty
		for line := range strings.Lines(string(table)) {
			row := strings.Fields(line)
			if len(row) <= inodeColumn || transport == wire.TCP && row[stateColumn] != listening {
				continue
			}
			if addr := parseProcAddr(row[localColumn]); collides(addr, wanted) {
				pid, name := processOf(row[inodeColumn])
				return portOwner{addr, pid, name}
			}
		}
	}
	return portOwner{}
}

// parseProcAddr reads a form such as 3500007F:0035, whose address is printed as
// 32-bit words of the host's byte order. It gives the zero value for any other.
func parseProcAddr(text string) netip.AddrPort {
	addrText, portText, _ := strings.Cut(text, ":")
	raw, addrErr := hex.DecodeString(addrText)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	if addrErr != nil || portErr != nil {
		return netip.AddrPort{}
	}
	for word := raw; len(word) >= 4; word = word[4:] {
		binary.NativeEndian.PutUint32(word, binary.BigEndian.Uint32(word))
	}
	addr, _ := netip.AddrFromSlice(raw)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}

func collides(held, wanted netip.AddrPort) bool {
	if !held.IsValid() || held.Port() != wanted.Port() {
		return false
	}
	return held.Addr() == wanted.Addr().WithZone("") || held == Wildcard(wanted) || wanted == Wildcard(held) ||
		held.Addr() == netip.IPv6Unspecified() // which may take IPv4 as well
}

// processOf finds a process that has the socket open. It prefers the last, since
// the first may be a service manager that only passed the socket on.
func processOf(inode string) (pid int, name string) {
	links, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, link := range links {
		if target, _ := os.Readlink(link); target != "socket:["+inode+"]" {
			continue
		}
		process := filepath.Dir(filepath.Dir(link))
		comm, commErr := os.ReadFile(filepath.Join(process, "comm"))
		if id, err := strconv.Atoi(filepath.Base(process)); err == nil && commErr == nil && id > pid {
			pid, name = id, strings.TrimSpace(string(comm))
		}
	}
	return pid, name
}
