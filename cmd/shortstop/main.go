// Shortstop is a validating DNS resolver that answers hot names from the kernel.
package main

import (
	"context"
	"os"

	"github.com/shortstop-dns/shortstop/pkg/cli"
)

func main() {
	os.Exit(cli.Main(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
