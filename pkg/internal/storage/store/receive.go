package store

import (
	"bytes"
	"fmt"
	"io"
)

// ReceiveBackup takes a backup into memory, for Restore to read. It stops at the
// first part that is bad, so a file of another kind is not read to its end.
func ReceiveBackup(r io.Reader) (io.Reader, error) {
	var whole bytes.Buffer
	if _, err := readStream(io.TeeReader(r, &whole), backupFormat); err != nil {
		return nil, fmt.Errorf("backup: %w (nothing was changed)", err)
	}
	return &whole, nil
}
