package cli

import (
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/shortstop-dns/shortstop/pkg/control"
	"github.com/shortstop-dns/shortstop/pkg/internal/engine/edit"
	"github.com/shortstop-dns/shortstop/pkg/internal/storage/store"
)

func (a *app) backupCommand() *cobra.Command {
	return a.command(spec{
		use: "backup FILE",
		help: `Write the stored scripts, zones and trust anchors to a file

The config and the files that it names are not included, nor is the cache.`,
		example: "backup shortstop.backup",
		run: func(ctx context.Context, args []string) error {
			return a.saveArchive(ctx, args[0], holdsData, (*control.Client).Backup)
		},
	})
}

// saveArchive writes a binary file that only its owner may read.
func (a *app) saveArchive(ctx context.Context, path string, n stateAccess, fetch func(*control.Client, context.Context, io.Writer) error) error {
	if path == stdio && isTerminal(a.stdout.to) {
		return errors.New("the output is binary; name a file, or redirect it")
	}
	err := a.do(n, func(client *control.Client) error {
		return a.writeFile(ctx, path, 0o600, func(ctx context.Context, w io.Writer) error { return fetch(client, ctx, w) })
	})
	if err != nil || path == stdio {
		return err
	}
	return a.showLine(nil, "wrote %s", path)
}

func (a *app) restoreCommand() *cobra.Command {
	return a.command(spec{
		use: "restore FILE",
		help: `Replace all stored scripts and zones by those of a backup

Nothing changes unless the whole backup loads. A damaged data.db is set aside.`,
		example: "restore shortstop.backup",
		run: func(ctx context.Context, args []string) error {
			if err := a.restore(ctx, args[0]); err != nil {
				return err
			}
			return a.showLine(nil, "restored %s", args[0])
		},
	})
}

func (a *app) restore(ctx context.Context, path string) error {
	opened := false
	err := a.do(changesData, func(client *control.Client) error {
		opened = true
		return a.readFile(path, func(backup io.Reader) error { return client.Restore(ctx, backup) })
	})
	if opened || !errors.Is(err, store.ErrDamaged) && !errors.Is(err, store.ErrForeign) {
		return err
	}
	cfg, err := a.loadConfig()
	if err != nil {
		return err
	}
	var aside string
	err = a.readFile(path, func(backup io.Reader) (err error) {
		aside, err = edit.RestoreOverDamaged(cfg, backup)
		return err
	})
	if aside != "" {
		a.printMessage("the damaged data.db is now %s", aside)
	}
	if err != nil {
		return err
	}
	return a.detachLeftovers(cfg)
}
