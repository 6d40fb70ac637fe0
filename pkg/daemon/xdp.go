package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/shortstop-dns/shortstop/pkg/config"
	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine"
	"github.com/shortstop-dns/shortstop/pkg/internal/policy/local"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

const modeOff = "off"

var (
	errOff      = errors.New(`xdp.mode is "off" (change it, and restart)`)
	errNoDevice = errors.New("no device is attached (run `shortstop attach IFACE`, or set xdp.interfaces)")
)

// xdp keeps the kernel's program on the devices that the config and the operator name.
type xdp struct {
	listen  []netip.AddrPort
	engine  *engine.Engine
	log     *slog.Logger
	sampler hitSampler

	mu         sync.Mutex
	cfg        *config.Config
	configured []string          // the xdp.interfaces that were last acted on
	inherited  []string          // the devices on which an earlier daemon had left its program
	program    *fastpath.Program // nil until a device needs it
	failed     map[string]error  // why a configured device is served from userspace
	running    bool
}

// start attaches to the configured devices, and takes over those that were attached
// by hand. It fails only if the mode insists on a configured one.
func (x *xdp) start() error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.running, x.configured = true, x.cfg.XDP.Interfaces
	var byHand []string
	x.inherited, byHand = fastpath.Leftovers(x.cfg.XDP.PinDir)
	// Takeovers come last, so that a device that fails leaves the earlier program in place.
	fresh := slices.DeleteFunc(slices.Clone(x.wanted()), x.isInherited)
	held := slices.DeleteFunc(slices.Clone(x.wanted()), func(device string) bool { return !x.isInherited(device) })
	for _, device := range slices.Concat(fresh, held) {
		if _, err := x.attach(device, ""); err != nil && x.cfg.XDP.Mode != string(fastpath.Auto) {
			return fmt.Errorf("%w; xdp.mode is %q, and only \"auto\" falls back to userspace", err, x.cfg.XDP.Mode)
		} else if err != nil {
			x.failed[device] = err
			x.log.Warn("no XDP; answering from userspace", "device", device, "reason", err)
		}
	}
	for _, device := range byHand {
		if x.cfg.XDP.Mode == modeOff || slices.Contains(x.configured, device) {
			continue
		}
		if _, err := x.attach(device, string(fastpath.Auto)); err != nil { // which keeps its mode
			x.log.Warn("can't take over a device that was attached by hand", "device", device, "cause", err)
		}
	}
	if len(x.wanted()) == 0 && (x.program == nil || len(x.program.Attachments()) == 0) {
		x.log.Info("no XDP; answering from userspace", "reason", x.whyInactive())
	}
	x.detachLeftovers()
	return nil
}

func (x *xdp) isInherited(device string) bool { return slices.Contains(x.inherited, device) }

// detachFresh undoes a start that has failed, but for its takeovers: there the kernel is to answer on.
func (x *xdp) detachFresh() (err error) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.program == nil {
		return nil
	}
	for _, a := range x.program.Attachments() {
		if !x.isInherited(a.Name) {
			err = errors.Join(err, x.detach(a.Name))
		}
	}
	return err
}

func (x *xdp) wanted() []string {
	if x.cfg.XDP.Mode == modeOff {
		return nil
	}
	return x.configured
}

// detachLeftovers keeps an earlier daemon's program from answering out of a cache that no flush reaches.
func (x *xdp) detachLeftovers() {
	devices, err := fastpath.DetachLeftovers(x.cfg.XDP.PinDir)
	if err != nil {
		x.log.Warn("an earlier daemon's XDP program may answer until its xdp.linger ends", "cause", err)
	}
	for _, device := range devices {
		x.log.Info("detached an earlier daemon's XDP program", "device", device)
	}
}

func (x *xdp) load() (err error) {
	settings := &x.cfg.XDP
	switch {
	case !x.running:
		return errors.New("the daemon is not running")
	case settings.Mode == modeOff:
		return errOff
	case x.program != nil:
		return nil
	}
	x.program, err = fastpath.Load(fastpath.Options{
		Entries: settings.CacheEntries, Listen: x.listen, Policy: policyInForce(x.engine), EDNSSize: uint16(x.cfg.EDNSBufferSize),
		PinDir: settings.PinDir, Linger: settings.Linger, Logger: x.log, OnRefresh: x.engine.Front.Prefetch, OnHit: x.recordHit,
	})
	if err == nil {
		x.program.SetConfigured(x.cfg.XDP.Interfaces)
		x.fillKernelCache()
		x.sampler.setProgram(x.program)
	}
	return err
}

// fillKernelCache fills the kernel's cache, with what an earlier daemon has left there too.
func (x *xdp) fillKernelCache() {
	x.engine.Cache.SetKernelCache(x.program)
	x.engine.Cache.Adopted(wire.Now() + local.CacheTTL + 1)
	adopted, err := x.program.Adopt(x.engine.Routes.Current().AnswerFingerprint())
	if adopted > 0 && !x.engine.Cache.Unchanged() { // any later flush reaches them by itself
		x.program.Remove(nil)
		x.engine.Cache.SetKernelCache(x.program)
		adopted, err = 0, errors.New("the cache was flushed meanwhile")
	}
	if adopted == 0 {
		x.engine.Cache.Adopted(0)
	}
	if err != nil {
		x.log.Info("the earlier daemon's answers are not adopted", "reason", err)
	} else if adopted > 0 {
		x.log.Info("adopted the earlier daemon's answers", "answers", adopted)
	}
	x.engine.WatchFingerprint(x.program.SetFingerprint)
}

// attach takes an empty mode for the config's.
func (x *xdp) attach(device, mode string) (control.Interface, error) {
	if err := x.load(); err != nil {
		return control.Interface{}, err
	}
	attached, err := x.program.Attach(device, fastpath.Mode(cmp.Or(mode, x.cfg.XDP.Mode)))
	if err != nil {
		return control.Interface{}, err
	}
	delete(x.failed, device)
	log := x.log.With("device", device, "mode", attached.Mode)
	if attached.Reason != "" {
		log = log.With("reason", attached.Reason)
	}
	log.Info("XDP attached")
	for _, warning := range attached.Warnings {
		x.log.Warn(warning, "device", device)
	}
	return attached, nil
}

func (x *xdp) detach(device string) error {
	if _, ok := x.failed[device]; ok {
		delete(x.failed, device)
		return nil
	} else if x.program == nil {
		return fmt.Errorf("detach from %s: not attached", device)
	}
	err := x.program.Detach(device)
	if err == nil {
		x.log.Info("XDP detached", "device", device)
	}
	return err
}

// Attach is an operator's wish, so its failure is an error in any mode.
func (c apiDaemon) Attach(device, mode string) (control.Interface, error) {
	c.xdp.mu.Lock()
	defer c.xdp.mu.Unlock()
	return c.xdp.attach(device, mode)
}

// Detach takes an empty name for all devices.
func (c apiDaemon) Detach(device string) (detached []string, err error) {
	x := c.xdp
	x.mu.Lock()
	defer x.mu.Unlock()
	if device != "" {
		return []string{device}, x.detach(device)
	}
	clear(x.failed)
	if x.program == nil {
		return nil, nil
	}
	for _, a := range x.program.Attachments() {
		detached, err = append(detached, a.Name), errors.Join(err, x.detach(a.Name))
	}
	return detached, err
}

// check reports whether configure would take cfg.
func (x *xdp) check(cfg *config.Config) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.program == nil {
		return nil
	}
	return x.program.Check(admitPolicy(cfg))
}

// configure gives the kernel the clients, limits and EDNS size of cfg, which the engine
// has in force already: no client may be sent to a view before that has its own answers.
func (x *xdp) configure(cfg *config.Config) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.program != nil {
		if err := x.program.Configure(policyInForce(x.engine), uint16(cfg.EDNSBufferSize)); err != nil {
			return err
		}
	}
	x.cfg = cfg
	return nil
}

// updateDevices acts on a change of xdp.interfaces, and retries the devices that
// failed. What the operator has attached or detached by hand stays so.
func (x *xdp) updateDevices(devices []string) (warnings []string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.running {
		return nil
	}
	before := x.wanted()
	if x.configured = devices; x.program != nil {
		x.program.SetConfigured(devices)
	}
	for _, device := range before {
		if !slices.Contains(devices, device) {
			_ = x.detach(device) // it may have been detached by hand
		}
	}
	for _, device := range x.wanted() {
		if slices.Contains(before, device) && x.failed[device] == nil {
			continue
		}
		if _, err := x.attach(device, ""); err != nil {
			x.failed[device] = err
			warnings = append(warnings, fmt.Sprintf("xdp.interfaces: %s is served from userspace: %v", device, err))
		}
	}
	return warnings
}

func (x *xdp) stop(linger bool) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.running = false
	switch {
	case x.program == nil:
		return nil
	case linger:
		return x.program.Leave()
	}
	return x.program.Close()
}

func (x *xdp) status() (status control.XDPStatus) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.program != nil {
		status = x.program.Stats()
		status.Interfaces = x.program.Attachments()
	}
	if status.Active = len(status.Interfaces) > 0; !status.Active {
		status.Reason = x.whyInactive().Error()
	}
	for _, device := range slices.Sorted(maps.Keys(x.failed)) {
		status.Interfaces = append(status.Interfaces, control.Interface{Name: device, Mode: "userspace", Reason: x.failed[device].Error()})
	}
	return status
}

func (x *xdp) whyInactive() error {
	if x.cfg.XDP.Mode == modeOff {
		return errOff
	} else if len(x.failed) == 0 {
		return errNoDevice
	}
	return x.failed[slices.Min(slices.Collect(maps.Keys(x.failed)))]
}
