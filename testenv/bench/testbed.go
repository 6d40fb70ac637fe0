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

// A rig is the test network on two cores: one for the server and its device,
// and one for all else.
type rig struct {
	*testenv.Network
	client, server           core
	clientDevice, edgeDevice *net.Interface
	foreignThreads           []int // NAPI threads that were there before ours
	cleanups
}

// newRig pins this process, and so all that it starts off the edge, to the client's core.
func newRig(signedNames int) (_ *rig, err error) {
	r := &rig{foreignThreads: napiThreads("")}
	defer r.undoOnError(&err)
	if r.client, r.server, err = chooseCores(); err != nil {
		return nil, err
	}
	if err := r.client.takeProcess(); err != nil {
		return nil, err
	}
	if r.Network, err = testenv.NewNetwork(newTree(signedNames)); err != nil {
		return nil, err
	}
	r.later(r.Close)
	r.Edge.CPUs = r.server.set()
	if _, err := r.ReplaceWithNSD(r.Tree.ServerOf(plainZone)); err != nil {
		return nil, err
	}
	if err := r.connect(); err != nil {
		return nil, err
	}
	return r, errors.Join(tune(r.Client, testenv.ClientDevice, "threaded", 1), tune(r.Edge, testenv.EdgeDevice, "threaded", 1))
}

// connect readies the link between client and edge for the generator.
func (r *rig) connect() (err error) {
	if r.clientDevice, err = likeANIC(r.Client, testenv.ClientDevice); err != nil {
		return err
	}
	if r.edgeDevice, err = likeANIC(r.Edge, testenv.EdgeDevice); err != nil {
		return err
	}
	return errors.Join(r.route(pool4), r.route(pool6))
}

// likeANIC makes a veth receive through NAPI and send whole checksums.
func likeANIC(host *testenv.Host, device string) (*net.Interface, error) {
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
func (r *rig) route(p pool) error {
	router := p.router.String()
	_, err := r.Edge.Run("ip", "neighbour", "add", router, "lladdr", sourceMAC.String(), "dev", testenv.EdgeDevice)
	if err == nil {
		_, err = r.Edge.Run("ip", "route", "add", p.clients.String(), "via", router)
	}
	return err
}

// nsd returns the address of the server that has the test zones.
func (r *rig) nsd() netip.Addr { return r.Tree.ServerOf(plainZone).Addrs[0] }

// sentUpstream counts the packets that the edge has sent to name servers.
func (r *rig) sentUpstream() (uint64, error) {
	uplink, err := r.Edge.Netlink.LinkByName(testenv.UplinkDevice)
	if err != nil {
		return 0, fmt.Errorf("read the counters of %s: %w", testenv.UplinkDevice, err)
	}
	return uplink.Attrs().Statistics.TxPackets, nil
}

// setPolling has the client look for replies every 50 µs. Otherwise the server
// pays for waking it, which across a real wire it would not.
func (r *rig) setPolling(on bool) error {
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
func (r *rig) pinDevices() error {
	for device, c := range map[string]core{testenv.ClientDevice: r.client, testenv.EdgeDevice: r.server} {
		threads := slices.DeleteFunc(napiThreads(device), func(id int) bool { return slices.Contains(r.foreignThreads, id) })
		if len(threads) != 1 {
			return fmt.Errorf("found %d NAPI threads for %s, want 1 (a container needs --pid=host; run one benchmark at a time)", len(threads), device)
		}
		if err := c.take(threads[0]); err != nil {
			return err
		}
	}
	return nil
}

// cleanups is what must be undone when its owner closes, the last first.
type cleanups struct{ steps []func() error }

func (c *cleanups) later(step func() error) { c.steps = append(c.steps, step) }

func (c *cleanups) close() (err error) {
	for _, step := range slices.Backward(c.steps) {
		err = errors.Join(err, step())
	}
	c.steps = nil
	return err
}

// undo is close for a deferred call, and adds its error to the caller's.
func (c *cleanups) undo(err *error) { *err = errors.Join(*err, c.close()) }

// undoOnError is undo for a constructor.
func (c *cleanups) undoOnError(err *error) {
	if *err != nil {
		c.undo(err)
	}
}
