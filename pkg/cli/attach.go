package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/server/fastpath"
)

func (a *app) attachCommand() *cobra.Command {
	var how control.Attach
	cmd := a.command(spec{
		use: "attach IFACE",
		help: `Put the running daemon's XDP program on a network device

It stays until the daemon stops. To attach at every start, set xdp.interfaces.`,
		example: "attach eth0\nattach eth0 --mode generic",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			device, err := askDaemon(a, func(c *control.Client) (control.Interface, error) { return c.Attach(ctx, args[0], how) })
			if err != nil {
				return err
			}
			a.warn(device.Warnings...)
			return a.showLine(device, "attached to %s in %s", device.Name, describeMode(device))
		},
	})
	cmd.Flags().StringVar(&how.Mode, "mode", "", "`MODE` is auto, native or generic (default xdp.mode)")
	return cmd
}

func (a *app) detachCommand() *cobra.Command {
	var all bool
	cmd := a.command(spec{
		use: "detach [IFACE]",
		help: `Take the XDP program off a network device

A running daemon goes on answering from userspace. With none, this removes the
program that a stopped daemon has left in the kernel.`,
		example: "detach eth0\ndetach --all",
		json:    true,
		run: func(ctx context.Context, args []string) error {
			if !all && args[0] == "" {
				return errors.New("the device's name is empty")
			}
			detached, err := a.detach(ctx, optional(args, 0))
			if err != nil {
				return err
			} else if len(detached.Interfaces) == 0 {
				return a.showLine(detached, "no device was attached")
			}
			return a.showLine(detached, "detached from %s", strings.Join(detached.Interfaces, ", "))
		},
	})
	nameOrAll(cmd, &all, "detach from every device")
	return cmd
}

// detach takes an empty name for all devices.
func (a *app) detach(ctx context.Context, device string) (control.Detached, error) {
	client, cfg, err := a.findDaemon()
	switch {
	case err == nil && device == "":
		return client.DetachAll(ctx)
	case err == nil:
		return client.Detach(ctx, device)
	case !errors.Is(err, errNoDaemon):
		return control.Detached{}, err
	}
	devices, err := fastpath.DetachPinned(cfg.XDP.PinDir, device)
	if err == nil && device != "" && len(devices) == 0 {
		err = fmt.Errorf("detach from %s: not attached (no daemon is running, and %s has no link on it)", device, cfg.XDP.PinDir)
	}
	return control.Detached{Interfaces: append([]string{}, devices...)}, err
}
