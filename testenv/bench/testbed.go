package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A testbed is the test network on two cores: one for the server and its device,
// and one for all else.
type testbed struct {
	*testenv.Network
	client, server           core
	clientDevice, edgeDevice *net.Interface
	foreignThreads           []int // NAPI threads that were there before ours
	cleanups
}

// newTestbed pins this process, and so all that it starts off the edge, to the client's core.
func newTestbed(signedNames int) (_ *testbed, err error) {
	r := &testbed{foreignThreads: napiThreads("")}
	defer r.closeOnError(&err)
	if r.client, r.server, err = chooseCores(); err != nil {
		return nil, err
	}
	if err := r.client.pinProcess(); err != nil {
		return nil, err
	}
	if r.Network, err = testenv.NewNetwork(newTree(signedNames)); err != nil {
		return nil, err
	}
	r.onClose(r.Close)
	r.Edge.CPUs = r.server.set()
	if _, err := r.ReplaceWithNSD(r.Tree.ServerOf(plainZone)); err != nil {
		return nil, err
	}
	if err := r.connect(); err != nil {
		return nil, err
	}
	return r, errors.Join(tune(r.Client, testenv.ClientDevice, "threaded", 1), tune(r.Edge, testenv.EdgeDevice, "threaded", 1))
}

// connect readies the veth pair between client and edge for the generator.
func (r *testbed) connect() (err error) {
	if r.clientDevice, err = emulateNIC(r.Client, testenv.ClientDevice); err != nil {
		return err
	}
	if r.edgeDevice, err = emulateNIC(r.Edge, testenv.EdgeDevice); err != nil {
		return err
	}
	return errors.Join(r.route(pool4), r.route(pool6))
}

// emulateNIC makes a veth receive through NAPI and send whole checksums.
func emulateNIC(host *testenv.Host, device string) (*net.Interface, error) {
	if _, err := host.Run("ethtool", "-K", device, "gro", "on", "tso", "off", "tx", "off"); err != nil {
		return nil, err
	}
	return testenv.On(host, func() (*net.Interface, error) { return net.InterfaceByName(device) })
}

func tune(host *testenv.Host, device, setting string, value int) error {
	return host.Do(func() error {
		return os.WriteFile(filepath.Join("/sys/class/net", device, setting), []byte(strconv.Itoa(value)), 0)
	})
}

// route sends the edge's replies for a pool to the generator.
func (r *testbed) route(p pool) error {
	router := p.router.String()
	_, err := r.Edge.Run("ip", "neighbour", "add", router, "lladdr", sourceMAC.String(), "dev", testenv.EdgeDevice)
	if err == nil {
		_, err = r.Edge.Run("ip", "route", "add", p.clients.String(), "via", router)
	}
	return err
}

// nsd returns the address of the server that has the test zones.
func (r *testbed) nsd() netip.Addr { return r.Tree.ServerOf(plainZone).Addrs[0] }

// sentUpstream counts the packets that the edge has sent to name servers.
func (r *testbed) sentUpstream() (uint64, error) {
	uplink, err := r.Edge.Netlink.LinkByName(testenv.UplinkDevice)
	if err != nil {
		return 0, fmt.Errorf("read the counters of %s: %w", testenv.UplinkDevice, err)
	}
	return uplink.Attrs().Statistics.TxPackets, nil
}

// setPolling has the client look for replies every 50 µs. Otherwise the server
// pays for waking it, which across a real wire it would not.
func (r *testbed) setPolling(on bool) error {
	var nanoseconds, rounds int
	if on {
		nanoseconds, rounds = 50_000, 100
	}
	return errors.Join(
		tune(r.Client, testenv.ClientDevice, "gro_flush_timeout", nanoseconds),
		tune(r.Client, testenv.ClientDevice, "napi_defer_hard_irqs", rounds),
	)
}

// pinDevices moves each device's thread to its core. Attaching XDP may replace the thread.
func (r *testbed) pinDevices() error {
	for device, c := range map[string]core{testenv.ClientDevice: r.client, testenv.EdgeDevice: r.server} {
		threads := slices.DeleteFunc(napiThreads(device), func(id int) bool { return slices.Contains(r.foreignThreads, id) })
		if len(threads) != 1 {
			return fmt.Errorf("found %d NAPI threads for %s, want 1 (a container needs --pid=host; run one benchmark at a time)", len(threads), device)
		}
		if err := c.pin(threads[0]); err != nil {
			return err
		}
	}
	return nil
}

// cleanups is what must be undone when its owner closes, the last first.
type cleanups struct{ steps []func() error }

func (c *cleanups) onClose(step func() error) { c.steps = append(c.steps, step) }

func (c *cleanups) close() (err error) {
	for _, step := range slices.Backward(c.steps) {
		err = errors.Join(err, step())
	}
	c.steps = nil
	return err
}

// closeInto is close for a deferred call, and adds its error to the caller's.
func (c *cleanups) closeInto(err *error) { *err = errors.Join(*err, c.close()) }

// closeOnError is closeInto for a constructor.
func (c *cleanups) closeOnError(err *error) {
	if *err != nil {
		c.closeInto(err)
	}
}
