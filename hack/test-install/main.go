// Test-install installs, upgrades and removes the deb in a Debian 12 machine under qemu,
// with real systemd and Linux 6.1. The machine's only device is virtio-net to a
// test host, which serves a signed hierarchy and has no way out.
//
// Run it from the checkout's top folder, as root: make test-install.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/shortstop-dns/shortstop/testenv"
	"github.com/shortstop-dns/shortstop/testenv/zone"
)

// The two builds, and the name that the install page asks for.
const (
	firstVersion  = "1.0.0"
	secondVersion = "1.0.1"
	hotName       = "example.com."
	hotAddress    = "192.0.2.1"
)

func main() {
	testenv.Main("test-install: FAILED", run)
	fmt.Println("test-install: passed")
}

func run(ctx context.Context) (err error) {
	if os.Geteuid() != 0 {
		return errors.New("debootstrap and network namespaces need root (run `sudo make test-install`)")
	}
	image, err := script(ctx, "hack/test-install-image")
	if err != nil {
		return err
	}
	tree := zone.NewHierarchy(zone.Options{})
	tree.Add("com.", "", zone.Options{})
	tree.Add(hotName, "@ 3600 A "+hotAddress+"\n*.any A "+hotAddress, zone.Options{})
	network, err := testenv.NewNetwork(tree)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, network.Close()) }()

	packages := filepath.Join(network.Dir, "packages")
	for _, version := range []string{firstVersion, secondVersion} {
		fmt.Println("=== Build version", version)
		if _, err := script(ctx, "hack/package", "VERSION="+version, "ARCHES=amd64", "FORMATS=deb", "DIST="+filepath.Join(packages, version)); err != nil {
			return err
		}
	}
	fmt.Println("=== Boot")
	m, err := boot(ctx, network, image, packages)
	if err != nil {
		return err
	}
	return (&installation{machine: m, network: network}).run()
}

// script runs one of hack's scripts with more environment, and returns its output.
func script(ctx context.Context, path string, env ...string) (string, error) {
	cmd := exec.CommandContext(ctx, path)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return strings.TrimSpace(string(out)), nil
}

// An installation is the package in one machine, from install to purge. Each step builds on those before.
type installation struct {
	*machine
	network *testenv.Network
}

func (t *installation) run() error {
	for _, step := range []struct {
		title string
		run   func() error
	}{
		{"Prepare the machine", t.prepare},
		{"Follow docs/install.md", t.followInstallPage},
		{"Check the service and its files", t.checkService},
		{"Reload", t.reload},
		{"Upgrade under load", t.upgrade},
		{"Crash under load", t.crash},
		{"Activate by socket", t.activate},
		{"Serve a VLAN", t.vlan},
		{"Serve a bond", t.bond},
		{"Remove and purge", t.remove},
	} {
		fmt.Println("===", step.title)
		began := time.Now()
		if err := step.run(); err != nil {
			_ = t.sh("journalctl --no-pager -n 60; ip -d link; shortstop status || true") // for the reader
			return fmt.Errorf("%s: %w", step.title, err)
		}
		fmt.Printf("    ok (%v)\n", time.Since(began).Round(time.Second))
	}
	return nil
}
