package cli

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
)

// This file finds a daemon whose config no longer says where it is: the file has a
// mistake, has gone, or needs variables that only the daemon has.

// locatorName names an abstract socket, which leaves no file behind and outlasts a chroot.
func locatorName(configPath string) string {
	path, _ := filepath.Abs(configPath) // without a working directory, nothing is found
	return fmt.Sprintf("@shortstop/%x", sha256.Sum256([]byte(path)))
}

// serveLocator tells whoever knows the config's path that of the control socket, and nothing else.
func serveLocator(configPath, socket string) (stop func()) {
	if configPath == "" {
		return func() {}
	}
	listener, err := net.Listen("unix", locatorName(configPath))
	if err != nil {
		return func() {} // commands still have the file's text
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(time.Second) // for want of descriptors
				continue
			}
			_, _ = io.WriteString(conn, socket) // it fits the buffer, so this never waits
			conn.Close()
		}
	}()
	return func() { listener.Close() }
}

// dialLocated reaches the daemon that was started with a config, or returns errNoDaemon.
func dialLocated(configPath string) (*control.Client, error) {
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: locatorName(configPath)})
	if err != nil {
		return nil, errNoDaemon
	}
	defer conn.Close()
	if !isRootOrUs(conn) { // anybody can bind an abstract name
		return nil, errNoDaemon
	}
	_ = conn.SetReadDeadline(time.Now().Add(statusTimeout)) // fails only on a closed connection
	socket, err := io.ReadAll(io.LimitReader(conn, unix.PathMax))
	if err != nil {
		return nil, errNoDaemon
	}
	return dialSocket(string(socket))
}

func isRootOrUs(conn *net.UnixConn) (trusted bool) {
	raw, err := conn.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		trusted = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	}) == nil && trusted
}

// dialDespiteConfig is for a config that does not load. An empty path stands for one that was not found.
func (a *app) dialDespiteConfig(path string) (*control.Client, error) {
	named := cmp.Or(a.configFlag, os.Getenv("SHORTSTOP_CONFIG"), os.Getenv("RECALL_CONFIG_FILE"))
	if client, err := dialLocated(cmp.Or(path, named)); !errors.Is(err, errNoDaemon) {
		return client, err
	}
	text, err := textfile.Read(path, textfile.Medium)
	if named == "" && (path == "" || errors.Is(err, fs.ErrPermission)) {
		return dial(config.Default()) // the socket's group need not be able to read the system's config
	} else if err != nil {
		return nil, errNoDaemon
	}
	places, err := placesIn(text, path)
	if err != nil {
		return nil, errNoDaemon
	}
	return dial(places)
}

const quotedText = `"(?:[^"\\\n]|\\.)*"`

// commentOrSetting matches all strings and comments, so that neither is taken for the other.
var commentOrSetting = regexp.MustCompile(`//.*|(?s:/\*.*?\*/)|"(control_socket|state_dir)"[\s:=]*(` + quotedText + `|null)?|` + quotedText)

// placesIn returns the defaults with the control_socket and state_dir of a text that need not be JSON.
func placesIn(text []byte, path string) (*config.Config, error) {
	var settings []string
	for _, match := range commentOrSetting.FindAllSubmatch(text, -1) {
		key, value := string(match[1]), match[2]
		if key == "state_dir" {
			value = []byte(`"state"`) // only that it is set matters, and its variables may not be
		}
		if key != "" {
			settings = append(settings, fmt.Sprintf("%q: %s", key, value))
		}
	}
	return config.Parse([]byte("{"+strings.Join(settings, ",")+"}"), path)
}
